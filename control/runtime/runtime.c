#include <math.h>

enum { CLBF_STATES = $states, CLBF_INPUTS = $inputs };

#ifdef __cplusplus
extern "C" {
#endif
void clbf_control(const double *x, double *u);
void clbf_filter(const double *x, const double *nominal, double *u);
double clbf_value(const double *x);
double clbf_barrier(const double *x);
#ifdef __cplusplus
}
#endif

/* The length of an array of inputs, which C does not allow to be 0. */
enum { ROOM = CLBF_INPUTS + !CLBF_INPUTS };

$constants

/* h and alpha V. */
$levels

/* h, alpha V, and then for each of the two its rate at the resting input and its q. */
$rates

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
    double basis[ROOM][ROOM], triangle[ROOM][ROOM];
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
        for (active.count = 0; active.count < holding; active.count++) {
            double *axis = active.basis[active.count], *column = active.triangle[active.count];
            copy(n, faces + held[active.count] * (n + 1), axis);
            orthogonalize(n, &active, axis, column);
            column[active.count] = norm_of(n, axis);
            for (int i = 0; i < n; i++) axis[i] /= column[active.count];
        }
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
    along(CLBF_INPUTS, point, distance, direction, u);
    for (int j = 0; j < CLBF_INPUTS; j++) u[j] = lesser(greater(u[j], LEAST[j]), MOST[j]);
$projections}

/* |q|, and the unit vector against q. */
static double downhill(const double *q, double *direction)
{
    const double norm = norm_of(CLBF_INPUTS, q);
    for (int j = 0; j < CLBF_INPUTS; j++) direction[j] = -q[j] / norm;
    return norm;
}

/* (a + sqrt(a^2 + |q|^4))/|q|, from a/|q| and |q|, with no cancellation for a < 0. */
static double sontag_length(double ratio, double norm)
{
    const double root = hypot(ratio, norm);
    return lesser(ratio >= 0 ? ratio + root : norm * (norm / (root - ratio)), FARTHEST);
}

/* Sontag's universal formula (1989), for unbounded inputs. */
static void sontag(double a, const double *q, double *u)
{
    double direction[ROOM];
    const double norm = downhill(q, direction);
    along(CLBF_INPUTS, REST, sontag_length(a / norm, norm), direction, u);
}

/* Lin and Sontag's formula (1991), for a ball about the resting input. */
static void lin_sontag(double a, const double *q, double *u)
{
    double direction[ROOM];
    const double norm = downhill(q, direction), reach = norm * INPUT_SIZE;
    const double share = sontag_length(a / norm / INPUT_SIZE, reach) / (1 + hypot(1.0, reach));
    nearest(REST, INPUT_SIZE * lesser(share, 1.0), direction, u);
}

/* After Leyva, Solis-Daun and Suarez (2013): each input goes part of the way to a bound. */
static void box(double a, const double *q, double *u)
{
    double moves[ROOM], effects[ROOM], total = 0.0;
    int movable = 0;
    for (int j = 0; j < CLBF_INPUTS; j++) {
        const double way = (q[j] > 0 ? LEAST[j] : MOST[j]) - REST[j];
        total += effects[j] = fabs(q[j] * way);
        moves[j] = effects[j] > 0 ? way : 0.0;
        movable += LEAST[j] < MOST[j];
    }
    const double need = total > 0 ? greater(a, 0.0) / total : 1.0;
    if (need < 1) {
        const double urgency = movable * log1p(-need) / (1 - need);
        for (int j = 0; j < CLBF_INPUTS; j++) {
            const double weight = effects[j] / total;
            moves[j] *= -expm1(log1p(-need * weight) + (urgency - effects[j]) * weight);
        }
    }
    nearest(REST, 1.0, moves, u);
}

/* The admissible REST + v that maximizes -(a + q.v)/(|v|^2 + |q|^2), by Dinkelbach's iteration. */
static void projected_sontag(double a, const double *q, double *u)
{
    double direction[ROOM], trial[ROOM], v[ROOM];
    const double norm = downhill(q, direction);
    double length = sontag_length(a / norm, norm);
    int found = 0;
    for (int turn = 0; turn < 200; turn++) {
        nearest(REST, length, direction, trial);
        along(CLBF_INPUTS, trial, -1.0, REST, v);
        const double fall = inner(CLBF_INPUTS, direction, v) - a / norm;
        if (fall > 0 || !found) copy(CLBF_INPUTS, trial, u);
        if (fall > 0) {
            const double square = inner(CLBF_INPUTS, v, v) + norm * norm;
            const double better = lesser(square / (2 * fall), FARTHEST);
            if (found && better >= length * (1 - 1e-14)) return;
            found = 1, length = better;
        } else if (!found && length < FARTHEST) {
            length = lesser(greater(16 * length, 1 / FARTHEST), FARTHEST);
        } else {
            return;
        }
    }
}

/* Projects a step from the nominal input, and says by how much it misses the level. */
static double attempt(const double *nominal, double length, const double *direction, double level,
                      double *u)
{
    double size = 0.0;
    nearest(nominal, length, direction, u);
    for (int j = 0; j < CLBF_INPUTS; j++) size += fabs(direction[j] * u[j]);
    const double excess = -inner(CLBF_INPUTS, direction, u) - level;
    return fabs(excess) > 1e-15 * size ? excess : 0.0;
}

/* The admissible u nearest to the nominal input with q.u <= bound, if its multiplier is below
 * the price. Regula falsi finds the multiplier, with the Illinois rule. */
static void least_change(const double *nominal, const double *q, double bound, double price,
                         double *u)
{
    double direction[ROOM] = {0}, trial[ROOM] = {0};
    const double norm = downhill(q, direction), level = bound / norm;
    const double reach = lesser(price * norm, FARTHEST);
    double over = attempt(nominal, 0.0, direction, level, u);
    if (!(over > 0)) return;
    double low = 0.0, high = lesser(over, reach);
    double under = attempt(nominal, high, direction, level, u);
    while (under > 0 && high < reach) {
        low = high, over = under, high = lesser(16 * high, reach);
        under = attempt(nominal, high, direction, level, u);
    }
    for (int turn = 0, side = 0; turn < 200 && under < 0 && high - low > 1e-15 * high; turn++) {
        const double middle = low + (high - low) * (over / (over - under));
        const double excess = attempt(nominal, middle, direction, level, trial);
        if (excess > 0) {
            low = middle, over = excess, under /= side > 0 ? 2 : 1, side = 1;
        } else {
            high = middle, under = excess, over /= side < 0 ? 2 : 1, side = -1;
            copy(CLBF_INPUTS, trial, u);
        }
    }
}

/* A weighted sum in which a term of weight 0 may be undefined. */
static double blend(double first_weight, double first, double second_weight, double second)
{
    return (first_weight != 0 ? first_weight * first : 0.0)
        + (second_weight != 0 ? second_weight * second : 0.0);
}

/* The bump b of W = (1 - b) v + b h, and the c of grad W = (1 - b) grad v + c grad h. */
static double patch(double h, double v, double *c)
{
    const double t = lesser(greater((1 - h) / BAND, 0.0), 1 - 0x1p-53), gap = (1 - t) * (1 + t);
    const double b = exp(-(t / BAND) * (t / BAND) / gap);
    *c = b + blend(2 * b * t / gap / gap / BAND / BAND / BAND, h - v, 0.0, 0.0);
    return b;
}

static int steerable(double a, const double *q)
{
    const double norm = norm_of(CLBF_INPUTS, q);
    return isfinite(a) && isfinite(norm) && norm > 0;
}

static void keep_finite(double *u)
{
    for (int j = 0; j < CLBF_INPUTS; j++) {
        if (!isfinite(u[j])) copy(CLBF_INPUTS, REST, u);
    }
}

static void stabilize(void (*law)(double, const double *, double *), const double *x, double *u)
{
    double out[4 + 2 * CLBF_INPUTS], rate[1 + ROOM] = {0}, c;
    rates(x, out);
    const double b = patch(out[0], out[1], &c);
    for (int j = 0; j <= CLBF_INPUTS; j++) {
        rate[j] = GAIN * blend(1 - b, out[3 + CLBF_INPUTS + j], c, out[2 + j]);
    }
    copy(CLBF_INPUTS, REST, u);
    if (steerable(rate[0], rate + 1)) law(rate[0], rate + 1, u);
    keep_finite(u);
}

void clbf_control(const double *x, double *u)
{
    $control;
}

void clbf_filter(const double *x, const double *nominal, double *u)
{
    double out[4 + 2 * CLBF_INPUTS], wish[ROOM] = {0};
    const double *q = out + 3;
    copy(CLBF_INPUTS, norm_of(CLBF_INPUTS, nominal) < WILD ? nominal : REST, wish);
    rates(x, out);
    const double allowed = RATE * (1 - out[0]);
    const double bound = allowed - out[2] + inner(CLBF_INPUTS, q, REST);
    const double size = INPUT_SIZE + norm_of(CLBF_INPUTS, wish);
    if (steerable(bound, q)) {
        least_change(wish, q, bound, allowed > 0 ? size * size / FUTILE / allowed : HUGE_VAL, u);
    } else {
        nearest(wish, 0.0, REST, u);
    }
    keep_finite(u);
}

double clbf_value(const double *x)
{
    double out[2], c;
    int within = 1;
    levels(x, out);
    const double b = patch(out[0], out[1], &c), w = blend(1 - b, out[1], b, out[0]);
    for (int i = 0; i < CLBF_STATES; i++) within &= LOWER[i] <= x[i] && x[i] <= UPPER[i];
    return w > 1 || (within && w <= 1) ? w : HUGE_VAL;
}

double clbf_barrier(const double *x)
{
    double out[2];
    levels(x, out);
    return isnan(out[0]) ? HUGE_VAL : out[0];
}
