#include <float.h>
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(_M_FP_FAST) \
    || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "the guard needs NaN and the order of its sums: compile without -ffast-math or its parts"
#endif
#if DBL_MANT_DIG < 53 || DBL_MAX_EXP < 1024
#error "the guard needs a double of 64 bits"
#endif
typedef char guard_forbids_single_precision_constants[sizeof(0.1) == sizeof(double) ? 1 : -1];

/* An enclosure is a midpoint and a radius, and an array holds those of its entries in turn. */
static void guard_arguments(const double *x, const double *u, double *box)
{
    int i;
    for (i = 0; i < GUARD_ORDER + GUARD_FREE; i++) {
        box[2 * i] = i < GUARD_ORDER ? x[i] : u[i - GUARD_ORDER];
        box[2 * i + 1] = 0.0;
    }
    for (i = 2 * (GUARD_ORDER + GUARD_FREE); i < 2 * GUARD_ARGUMENTS; i++)
        box[i] = GUARD_DISTURBANCES[i - 2 * (GUARD_ORDER + GUARD_FREE)];
}

/* NaN becomes the lower end. */
static double guard_clipped(int i, double value)
{
    value = value > GUARD_LOWER[i] ? value : GUARD_LOWER[i];
    return value < GUARD_UPPER[i] ? value : GUARD_UPPER[i];
}

/* The input that the proof gives for the box of x. */
static void guard_fallback(const double *x, double *u)
{
    double z[GUARD_ORDER];
    long link = GUARD_ROOT;
    int i, j;
    for (i = 0; i < GUARD_ORDER; i++)
        for (z[i] = 0.0, j = 0; j < GUARD_ORDER; j++)
            z[i] += GUARD_INVERSE[i * GUARD_ORDER + j] * (x[j] - GUARD_ORIGIN[j]);
    while (link >= 0)
        link = GUARD_LINKS[2 * link + (z[GUARD_AXES[link]] > GUARD_CUTS[link])];
    for (i = 0; i < GUARD_FREE; i++) {
        const double *law = GUARD_LAWS + ((-1 - link) * GUARD_FREE + i) * (GUARD_ORDER + 1);
        double sum = 0.0;
        for (j = 0; j < GUARD_ORDER; j++)
            sum += law[1 + j] * x[j];
        u[i] = guard_clipped(i, law[0] + sum);
    }
}

/* Widens the states of the box to hold every run of a period, by Picard's argument. */
static int guard_tube(const double *x, double *box)
{
    double below[GUARD_ORDER] = {0.0}, above[GUARD_ORDER] = {0.0};
    double flow[2 * GUARD_ORDER], lo[GUARD_ORDER], hi[GUARD_ORDER];
    int round, i;
    for (round = 0; round < 10; round++) {
        int inside = 1;
        guard_flow(box, flow);
        for (i = 0; i < GUARD_ORDER; i++) {
            lo[i] = GUARD_PERIOD * (flow[2 * i] - flow[2 * i + 1]);
            hi[i] = GUARD_PERIOD * (flow[2 * i] + flow[2 * i + 1]);
            inside = inside && lo[i] > below[i] && hi[i] < above[i];
            lo[i] = lo[i] > 0.0 ? 0.0 : lo[i];
            hi[i] = hi[i] < 0.0 ? 0.0 : hi[i];
        }
        for (i = 0; i < GUARD_ORDER; i++) {
            const double spare = inside ? 0.0 : (hi[i] - lo[i]) / 4.0 + 1e-140;
            below[i] = lo[i] - spare;
            above[i] = hi[i] + spare;
            box[2 * i] = x[i] + (below[i] + above[i]) / 2.0;
            box[2 * i + 1] = (above[i] - below[i]) / 2.0;
        }
        if (inside)
            return 1;
    }
    return 0;
}

/* At most 0 only if u is admissible and, held from x in C, keeps every h at most 1. */
static double guard_excess(const double *x, const double *levels, const double *u)
{
    double box[2 * GUARD_ARGUMENTS], rates[2 * GUARD_BARRIERS], during[2 * GUARD_DURING];
    double worst = -HUGE_VAL;
    int i, smooth = 1;
    guard_arguments(x, u, box);
    guard_rates(box, rates);
    if (!guard_tube(x, box))
        return HUGE_VAL;
    guard_during(box, during);
    for (i = GUARD_LIMITS + 3 * GUARD_BARRIERS; i < GUARD_DURING; i++)
        smooth = smooth && fabs(during[2 * i]) > during[2 * i + 1];
    for (i = -GUARD_LIMITS; i < GUARD_BARRIERS; i++) {
        const double *own = during + 2 * (GUARD_LIMITS + (i < 0 ? i : 3 * i));
        double found = own[0] + own[1];
        if (i >= 0) {
            /* The bounds of order 1 and 2 are convex in the time, so their ends decide. */
            const double bend = own[4] + own[5] < 0.0 ? 0.0 : own[4] + own[5];
            const double second = rates[2 * i] + rates[2 * i + 1] + GUARD_PERIOD * bend / 2.0;
            double rate = own[2] + own[3], end;
            rate = smooth && isfinite(second) && !(rate < second) ? second : rate;
            end = levels[2 * i] + levels[2 * i + 1] + GUARD_PERIOD * rate;
            found = isfinite(found) && !(end < found) ? found : end;
        }
        if (!isfinite(found))
            return HUGE_VAL;
        worst = found > worst ? found : worst;
    }
    return worst;
}

static void guard_copy(const double *from, double *to)
{
    int i;
    for (i = 0; i < GUARD_FREE; i++)
        to[i] = from[i];
}

/* The Illinois method, or bisection while the values at the ends are of no use. */
static void guard_between(const double *x, const double *levels, double *close, double high,
                          double *safe)
{
    double low = guard_excess(x, levels, safe), trial[GUARD_ROOM] = {0.0};
    int round, i, side = 0;
    for (round = 0; round < 7; round++) {
        const int usable = low <= 0.0 && high > 0.0 && high < HUGE_VAL;
        const double share = usable ? fmin(fmax(high / (high - low), 1e-9), 0.99) : 0.5;
        double found;
        for (i = 0; i < GUARD_FREE; i++)
            trial[i] = guard_clipped(i, close[i] + share * (safe[i] - close[i]));
        found = guard_excess(x, levels, trial);
        guard_copy(trial, found <= 0.0 ? safe : close);
        if (found <= 0.0) {
            low = found;
            high = side < 0 ? high / 2.0 : high;
            side = -1;
        } else {
            high = found;
            low = side > 0 ? low / 2.0 : low;
            side = 1;
        }
    }
}

/* Newton's steps lead near the safe inputs, and the line to the fallback into them. */
static void guard_nearest_safe(const double *x, const double *levels, double *close,
                               double excess, double *safe)
{
    double reach = 0.0, slopes[GUARD_ROOM] = {0.0}, trial[GUARD_ROOM] = {0.0};
    int round, i;
    guard_fallback(x, safe);
    for (i = 0; i < GUARD_FREE; i++)
        reach = hypot(reach, safe[i] - close[i]);
    if (!(reach > 1e-300 && reach < HUGE_VAL))
        return;
    for (round = 0; round < (GUARD_FREE > 1 ? 3 : 0); round++) {
        const double step = reach * 1e-4;
        double steepness = 0.0, length, found;
        for (i = 0; i < GUARD_FREE; i++) {
            guard_copy(close, trial);
            trial[i] += step;
            found = guard_excess(x, levels, trial) - excess;
            slopes[i] = found / step;
            if (found > 0.0 ? close[i] <= GUARD_LOWER[i] : close[i] >= GUARD_UPPER[i])
                slopes[i] = 0.0;
            steepness = hypot(steepness, slopes[i]);
        }
        if (!(excess > 0.0 && excess < steepness * reach && steepness * reach < HUGE_VAL))
            break;
        length = 1.02 * excess / steepness / steepness;
        for (i = 0; i < GUARD_FREE; i++)
            trial[i] = guard_clipped(i, close[i] - length * slopes[i]);
        found = guard_excess(x, levels, trial);
        guard_copy(trial, found <= 0.0 ? safe : close);
        if (found <= 0.0)
            break;
        excess = found;
    }
    guard_between(x, levels, close, excess, safe);
}

/* Sets u to an input near `wanted` that is safe to hold. Returns 0 if x is surely outside C. */
static int guard(const double *x, const double *wanted, double *u)
{
    double box[2 * GUARD_ARGUMENTS], levels[2 * GUARD_LEVELS], whole[2 * GUARD_WHOLE + 1];
    double close[GUARD_ROOM] = {0.0}, safe[GUARD_ROOM] = {0.0}, excess;
    int i;
    guard_arguments(x, close, box);
    guard_levels(box, levels);
    for (i = 0; i < GUARD_LEVELS; i++)
        if (levels[2 * i] - levels[2 * i + 1] > 1e-6)
            return 0;
    for (i = 0; i < GUARD_ORDER; i++)
        if (!isfinite(x[i]))
            return 0;
    for (i = 0; i < GUARD_FREE; i++)
        close[i] = safe[i] = guard_clipped(i, wanted[GUARD_PLACES[i]]);
    excess = guard_excess(x, levels, close);
    if (!(excess <= 0.0))
        guard_nearest_safe(x, levels, close, excess, safe);
    guard_arguments(x, safe, box);
    guard_inputs(box, whole);
    /* On C the proof's law is admissible. So if it is not, the state is outside. */
    for (i = GUARD_RETURNED; i < GUARD_WHOLE; i++)
        if (whole[2 * i] > whole[2 * i + 1])
            return 0;
    for (i = 0; i < GUARD_RETURNED; i++)
        u[i] = whole[2 * i];
    for (i = 0; i < GUARD_FREE; i++)
        u[GUARD_PLACES[i]] = safe[i];
    return 1;
}
