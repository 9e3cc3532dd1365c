/* Returns one row of the sparse matrix, times the variables v. */
static double entry(int row, const double *v)
{
    double sum = 0;
    for (int k = starts[row]; k < starts[row + 1]; k++) sum += factors[k] * v[columns[k]];
    return sum;
}

/* Writes `count` such products, from the row `first` on. */
static void entries(int first, int count, const double *v, double *result)
{
    for (int i = 0; i < count; i++) result[i] = entry(first + i, v);
}

/* Writes the entries of a table at the given indices. */
static void look_up(int count, int index_count, const double *indices, int length, const double *table, double *result)
{
    (void)index_count;
    for (int i = 0; i < count; i++) result[i] = table[indices[i] > 0 ? (int)fmin(indices[i], length - 1) : 0];
}

/* Returns the place of entry (i, j), with i <= j, in a symmetric matrix whose upper triangle is stored row by row. */
static int packed(int n, int i, int j)
{
    return i * n - i * (i + 1) / 2 + j;
}

/* Replaces A by Cholesky's U, with U^T U = A. That holds NaN unless A is positive definite. */
static void factorise(int n, double *a)
{
    for (int i = 0; i < n; i++) {
        double *row = a + packed(n, i, i);
        const double pivot = row[0] > 0 ? sqrt(row[0]) : NAN;
        for (int j = 0; j < n - i; j++) row[j] /= pivot;
        for (int k = 1; k < n - i; k++) {
            double *later = a + packed(n, i + k, i + k);
            for (int j = k; j < n - i; j++) later[j - k] -= row[k] * row[j];
        }
    }
}

/* Replaces x by the solution y of U^T y = x. The entries of x lie `stride` apart. */
static void substitute_forward(int n, const double *u, double *x, int stride)
{
    for (int i = 0; i < n; i++) {
        x[i * stride] /= u[packed(n, i, i)];
        for (int j = i + 1; j < n; j++) x[j * stride] -= u[packed(n, i, j)] * x[i * stride];
    }
}

/* Replaces x by the solution y of U y = x. */
static void substitute_back(int n, const double *u, double *x)
{
    for (int i = n - 1; i >= 0; i--) {
        for (int j = i + 1; j < n; j++) x[i] -= u[packed(n, i, j)] * x[j];
        x[i] /= u[packed(n, i, i)];
    }
}

/* Solves A x = b, for a symmetric positive definite A. */
static void cholesky_solve(int n, int a_length, double *a, int b_length, const double *b, double *x)
{
    (void)a_length;
    for (int i = 0; i < b_length; i++) x[i] = b[i];
    factorise(n, a);
    substitute_forward(n, a, x, 1);
    substitute_back(n, a, x);
}

/* Solves A x = b by Gaussian elimination with partial pivoting. */
static void lu_solve(int n, int a_length, double *a, int b_length, const double *b, double *x)
{
    (void)a_length;
    for (int i = 0; i < b_length; i++) x[i] = b[i];
    for (int i = 0; i < n; i++) {
        int best = i;
        for (int k = i + 1; k < n; k++)
            if (fabs(a[k * n + i]) > fabs(a[best * n + i])) best = k;
        for (int j = i; j <= n; j++) {
            double *here = j < n ? a + i * n + j : x + i, *there = j < n ? a + best * n + j : x + best;
            const double kept = *here;
            *here = *there;
            *there = kept;
        }
        for (int k = i + 1; k < n; k++) {
            const double factor = a[k * n + i] / a[i * n + i];
            for (int j = i; j < n; j++) a[k * n + j] -= factor * a[i * n + j];
            x[k] -= factor * x[i];
        }
    }
    for (int i = n - 1; i >= 0; i--) {
        for (int j = i + 1; j < n; j++) x[i] -= a[i * n + j] * x[j];
        x[i] /= a[i * n + i];
    }
}

/* Turns two vectors, whose entries lie `stride` apart, by the angle with this cosine and sine. */
static void rotate(int n, double *x, double *y, int stride, double cosine, double sine)
{
    for (int i = 0; i < n * stride; i += stride) {
        const double kept = x[i];
        x[i] = cosine * kept - sine * y[i];
        y[i] = sine * kept + cosine * y[i];
    }
}

/* Makes a symmetric matrix diagonal by Jacobi's method. Row i of `vectors` is then the eigenvector of entry i. */
static void diagonalise(int n, double *a, double *vectors)
{
    for (int i = 0; i < n * n; i++) vectors[i] = i % (n + 1) == 0;
    for (int sweep = 0, has_turned = 1; sweep < 60 && has_turned; sweep++) {
        has_turned = 0;
        for (int p = 0; p < n; p++)
            for (int q = p + 1; q < n; q++) {
                if (!(fabs(a[p * n + q]) > 1e-16 * sqrt(fabs(a[p * n + p] * a[q * n + q])))) continue;
                const double angle = atan(2 * a[p * n + q] / (a[q * n + q] - a[p * n + p])) / 2;
                rotate(n, a + p, a + q, n, cos(angle), sin(angle));
                rotate(n, a + p * n, a + q * n, 1, cos(angle), sin(angle));
                rotate(n, vectors + p * n, vectors + q * n, 1, cos(angle), sin(angle));
                a[p * n + q] = a[q * n + p] = 0;
                has_turned = 1;
            }
    }
}

/* Writes the lowest lambda of K x = lambda M x, and then each x, with x . M x = 1.
   With K = U^T U, the 1 / lambda are the largest eigenvalues of U^-T M U^-1. */
static void lowest_modes(int count, int k_length, double *k, int m_length, const double *m, double *result)
{
    const int n = ((int)(sqrt(8.0 * k_length + 1) + 0.5) - 1) / 2, wanted = count / (n + 1);
    double a[n * n], vectors[n * n];
    (void)m_length;
    factorise(n, k);
    for (int i = 0; i < n; i++)
        for (int j = i; j < n; j++) a[i * n + j] = a[j * n + i] = m[packed(n, i, j)];
    for (int i = 0; i < n; i++) substitute_forward(n, k, a + i, n);
    for (int i = 0; i < n; i++) substitute_forward(n, k, a + i * n, 1);
    diagonalise(n, a, vectors);
    for (int mode = 0; mode < wanted; mode++) {
        int best = 0;
        double *x = result + wanted + mode * n;
        for (int i = 1; i < n; i++)
            if (a[i * n + i] > a[best * n + best]) best = i;
        result[mode] = 1 / a[best * n + best];
        a[best * n + best] = -INFINITY;
        for (int i = 0; i < n; i++) x[i] = sqrt(result[mode]) * vectors[best * n + i];
        substitute_back(n, k, x);
    }
}

/* Writes x . A x. */
static void quadratic_form(int count, int a_length, const double *a, int n, const double *x, double *result)
{
    (void)count, (void)a_length;
    *result = 0;
    for (int i = 0; i < n; i++)
        for (int j = i; j < n; j++) *result += (i == j ? 1 : 2) * x[i] * a[packed(n, i, j)] * x[j];
}
