static double lesser(double a, double b)
{
    return b < a ? b : a;
}

static double greater(double a, double b)
{
    return b > a ? b : a;
}

static double inner(int n, const double *left, const double *right)
{
    double sum = 0.0;
    for (int i = 0; i < n; i++) sum += left[i] * right[i];
    return sum;
}

/* The size of the terms of an inner product, to which its rounding error is in proportion. */
static double magnitude(int n, const double *left, const double *right)
{
    double sum = 0.0;
    for (int i = 0; i < n; i++) sum += fabs(left[i] * right[i]);
    return sum;
}

static double norm_of(int n, const double *vector)
{
    double norm = 0.0;
    for (int i = 0; i < n; i++) norm = i ? hypot(norm, vector[i]) : fabs(vector[i]);
    return norm;
}

static void copy(int n, const double *from, double *to)
{
    for (int i = 0; i < n; i++) to[i] = from[i];
}

static void along(int n, const double *point, double step, const double *direction, double *out)
{
    for (int i = 0; i < n; i++) out[i] = point[i] + step * direction[i];
}

static void into_ball(int n, double radius, double *u)
{
    const double length = norm_of(n, u);
    if (length > radius) {
        for (int i = 0; i < n; i++) u[i] *= radius / length;
    }
}

/* The normals of the active faces, as an orthonormal basis times a triangle. */
typedef struct {
    int count;
    double basis[SPACE + 1][SPACE], triangle[SPACE + 1][SPACE + 1];
} Active;

/* Leaves in a vector what the basis does not span, and gives its coordinates. */
static void orthogonalize(int n, const Active *active, double *vector, double *coordinates)
{
    for (int i = 0; i < active->count; i++) coordinates[i] = 0.0;
    for (int pass = 0; pass < 2; pass++) {
        for (int i = 0; i < active->count; i++) {
            const double share = inner(n, active->basis[i], vector);
            coordinates[i] += share;
            along(n, vector, -share, active->basis[i], vector);
        }
    }
}

/* Adds a normal that is independent of the active ones. */
static void extend(int n, Active *active, const double *normal)
{
    double *axis = active->basis[active->count], *column = active->triangle[active->count];
    copy(n, normal, axis);
    orthogonalize(n, active, axis, column);
    column[active->count] = norm_of(n, axis);
    for (int i = 0; i < n; i++) axis[i] /= column[active->count];
    active->count++;
}

/* Leaves in a vector its part along the active faces, and gives a multiple of each normal. */
static void resolve(int n, const Active *active, double *vector, double *forces)
{
    const double noise = NOISE * norm_of(n, vector);
    orthogonalize(n, active, vector, forces);
    for (int i = active->count - 1; i >= 0; i--) {
        forces[i] /= active->triangle[i][i];
        for (int j = 0; j < i; j++) forces[j] -= forces[i] * active->triangle[i][j];
        if (!(fabs(forces[i]) > noise)) forces[i] = 0.0;
    }
    if (norm_of(n, vector) <= noise) {
        for (int i = 0; i < n; i++) vector[i] = 0.0;
    }
}

/* The point of a polyhedron nearest to point + pull, by active sets from its point u.
 * Each face is its unit normal and then its offset. */
static void walk(int n, int count, const double *faces, const double *point, const double *pull,
                 double *u)
{
    int held[ROOM] = {0}, holding = 0;
    for (int turn = 0; turn < 20 * (count + n); turn++) {
        Active active;
        double across[ROOM] = {0}, pulled[ROOM] = {0}, move[ROOM] = {0};
        double forces[ROOM] = {0}, pull_forces[ROOM] = {0}, step = 1.0;
        int blocking = -1, released = -1;
        active.count = 0;
        for (int i = 0; i < holding; i++) extend(n, &active, faces + held[i] * (n + 1));
        along(n, point, -1.0, u, across);
        copy(n, pull, pulled);
        resolve(n, &active, across, forces);
        resolve(n, &active, pulled, pull_forces);
        along(n, across, 1.0, pulled, move);
        const double least = 10 * NOISE * (norm_of(n, across) + norm_of(n, pulled));
        for (int face = 0; face < count && holding < n; face++) {
            const double *normal = faces + face * (n + 1), speed = inner(n, normal, move);
            if (speed > least) {
                const double room = greater(normal[n] - inner(n, normal, u), 0.0) / speed;
                if (room < step) step = room, blocking = face;
            }
        }
        along(n, u, step, move, u);
        if (blocking >= 0) {
            held[holding++] = blocking;
            continue;
        }
        /* Bland's rule, against cycling at a degenerate vertex. */
        for (int i = 0; i < holding; i++) {
            if (forces[i] + pull_forces[i] < 0 && (released < 0 || held[i] < held[released])) {
                released = i;
            }
        }
        if (released < 0) return;
        for (int i = released; i + 1 < holding && i + 1 < ROOM; i++) held[i] = held[i + 1];
        holding--;
    }
}

static void into_polyhedron(int start, int n, int count, const double *faces, const double *point,
                            double distance, const double *direction, double *u)
{
    for (int face = 0; face < count; face++) {
        const double *normal = faces + face * (n + 1);
        if (!(inner(n, normal, u + start) <= normal[n])) {
            double pull[ROOM] = {0};
            for (int i = 0; i < n; i++) pull[i] = distance * direction[start + i];
            copy(n, REST + start, u + start);
            walk(n, count, faces, point + start, pull, u + start);
            return;
        }
    }
}

/* The admissible input nearest to point + distance * direction. */
static void nearest(const double *point, double distance, const double *direction, double *u)
{
    along(INPUTS, point, distance, direction, u);
    for (int j = 0; j < INPUTS; j++) u[j] = lesser(greater(u[j], LEAST[j]), MOST[j]);
$projections}
