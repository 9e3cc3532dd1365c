/* The co-simulation interface of FMI 2.0, around ${identifier}_outputs. Written by rfem.

   The model has no state in time: its outputs follow its inputs at once. A value reference counts the inputs, and
   then the outputs. The standard's types are written out as those of C, so that no header is needed. */
#include <stdlib.h>
#include <string.h>

#define JOINED(a, b) a##b
#define EXPANDED(a, b) JOINED(a, b)
#if defined(FMI2_FUNCTION_PREFIX)
#define FUNCTION(type, name) type EXPANDED(FMI2_FUNCTION_PREFIX, name)
#elif defined(_WIN32)
#define FUNCTION(type, name) __declspec(dllexport) type name
#else
#define FUNCTION(type, name) type name
#endif

enum { INPUTS = ${input_count}, OUTPUTS = ${output_count} };
enum { STATUS_OK, STATUS_WARNING, STATUS_DISCARD, STATUS_ERROR };
enum { CO_SIMULATION = 1 };

typedef struct {
    void (*logger)(void *environment, const char *name, int status, const char *category, const char *message, ...);
    void *(*allocate)(size_t count, size_t size);
    void (*release)(void *memory);
    void (*step_finished)(void *environment, int status);
    void *environment;
} Callbacks;

typedef struct {
    Callbacks callbacks;
    double values[INPUTS + OUTPUTS];
    int is_current, status;
    char name[];
} Instance;

int ${identifier}_outputs(const double *parameters, double *outputs);

${defaults}
static int reported(Instance *instance, int status, const char *message)
{
    const Callbacks *callbacks = &instance->callbacks;
    const char *category = status == STATUS_ERROR ? "logStatusError" : "logStatusWarning";
    if (callbacks->logger) callbacks->logger(callbacks->environment, instance->name, status, category, message);
    return status;
}

/* Computes the outputs, unless the inputs are as they were. */
static int updated(Instance *instance)
{
    if (!instance->is_current) {
        const int result = ${identifier}_outputs(instance->values, instance->values + INPUTS);
        instance->is_current = 1;
        instance->status = STATUS_OK;
        if (result == 1)
            instance->status = reported(instance, STATUS_WARNING, "An input is outside its range, so the outputs may be wrong.");
        if (result == 2) instance->status = reported(instance, STATUS_ERROR, "The model cannot solve this case.");
    }
    return instance->status;
}

FUNCTION(const char *, fmi2GetTypesPlatform)(void) { return "default"; }
FUNCTION(const char *, fmi2GetVersion)(void) { return "2.0"; }

FUNCTION(int, fmi2Reset)(Instance *instance)
{
    memcpy(instance->values, defaults, INPUTS * sizeof(double));
    instance->is_current = 0;
    return STATUS_OK;
}

FUNCTION(void *, fmi2Instantiate)(const char *name, int kind, const char *guid, const char *resources,
                                  const Callbacks *callbacks, int is_visible, int is_logging)
{
    if (!name || !callbacks || kind != CO_SIMULATION || !guid || strcmp(guid, "${guid}")) return NULL;
    Instance *instance = calloc(1, sizeof(Instance) + strlen(name) + 1);
    if (instance) {
        instance->callbacks = *callbacks;
        strcpy(instance->name, name);
        memcpy(instance->values, defaults, INPUTS * sizeof(double));
    }
    return instance;
}

FUNCTION(void, fmi2FreeInstance)(Instance *instance) { free(instance); }

FUNCTION(int, fmi2SetReal)(Instance *instance, const unsigned *references, size_t count, const double *values)
{
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= INPUTS) return reported(instance, STATUS_ERROR, "Only an input can be set.");
        instance->is_current &= instance->values[references[i]] == values[i];
        instance->values[references[i]] = values[i];
    }
    return STATUS_OK;
}

FUNCTION(int, fmi2GetReal)(Instance *instance, const unsigned *references, size_t count, double *values)
{
    int status = STATUS_OK;
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= INPUTS + OUTPUTS) return reported(instance, STATUS_ERROR, "There is no such variable.");
        if (references[i] >= INPUTS) status = updated(instance);
        values[i] = instance->values[references[i]];
    }
    return status;
}

FUNCTION(int, fmi2DoStep)(Instance *instance, double time, double step, int is_final) { return updated(instance); }

/* These have nothing to do. */
#define IDLE(name, ...) FUNCTION(int, name)(__VA_ARGS__) { return STATUS_OK; }
IDLE(fmi2SetDebugLogging, Instance *instance, int is_on, size_t count, const char **categories)
IDLE(fmi2SetupExperiment, Instance *instance, int has_tolerance, double tolerance, double start, int has_stop, double stop)
IDLE(fmi2EnterInitializationMode, Instance *instance)
IDLE(fmi2ExitInitializationMode, Instance *instance)
IDLE(fmi2Terminate, Instance *instance)

/* The model has no variables of these types. */
#define NO_VARIABLES(name) \
    FUNCTION(int, name)(Instance *instance, const unsigned *references, size_t count, void *values) \
    { return count ? reported(instance, STATUS_ERROR, "All variables are real numbers.") : STATUS_OK; }
NO_VARIABLES(fmi2GetInteger)
NO_VARIABLES(fmi2GetBoolean)
NO_VARIABLES(fmi2GetString)
NO_VARIABLES(fmi2SetInteger)
NO_VARIABLES(fmi2SetBoolean)
NO_VARIABLES(fmi2SetString)

/* No step is ever pending or discarded, so there is no status to ask for. */
#define NO_STATUS(name) FUNCTION(int, name)(Instance *instance, int kind, void *value) { return STATUS_DISCARD; }
NO_STATUS(fmi2GetStatus)
NO_STATUS(fmi2GetRealStatus)
NO_STATUS(fmi2GetIntegerStatus)
NO_STATUS(fmi2GetBooleanStatus)
NO_STATUS(fmi2GetStringStatus)

/* The model description offers none of these. */
#define NOT_OFFERED(name, ...) \
    FUNCTION(int, name)(__VA_ARGS__) { return reported(instance, STATUS_ERROR, #name " is not offered."); }
NOT_OFFERED(fmi2CancelStep, Instance *instance)
NOT_OFFERED(fmi2GetFMUstate, Instance *instance, void **state)
NOT_OFFERED(fmi2SetFMUstate, Instance *instance, void *state)
NOT_OFFERED(fmi2FreeFMUstate, Instance *instance, void **state)
NOT_OFFERED(fmi2SerializedFMUstateSize, Instance *instance, void *state, size_t *size)
NOT_OFFERED(fmi2SerializeFMUstate, Instance *instance, void *state, char *bytes, size_t size)
NOT_OFFERED(fmi2DeSerializeFMUstate, Instance *instance, const char *bytes, size_t size, void **state)
NOT_OFFERED(fmi2SetRealInputDerivatives, Instance *instance, const unsigned *references, size_t count,
            const int *orders, const double *values)
NOT_OFFERED(fmi2GetRealOutputDerivatives, Instance *instance, const unsigned *references, size_t count,
            const int *orders, double *values)
NOT_OFFERED(fmi2GetDirectionalDerivative, Instance *instance, const unsigned *unknowns, size_t unknown_count,
            const unsigned *knowns, size_t known_count, const double *known_changes, double *unknown_changes)
