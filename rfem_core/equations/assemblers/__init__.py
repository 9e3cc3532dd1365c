"""The `Assembler` interface that plugins derive from, and the adapter through which the core uses one."""
