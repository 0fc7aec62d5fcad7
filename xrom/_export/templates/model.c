/* The outputs of a flow, as exported by xrom. It is C99, allocates nothing, keeps no state and needs only libm.

   int xrom_evaluate(const double *parameters, double *outputs);

   Both arrays are in the order of the record below. The result is
       0   if the outputs are valid;
       1   if a parameter is outside its range, and the outputs are those of the nearest point of the box;
           or if a parameter is not finite, and the outputs are NaN;
       2   if the point is in a part of the box that this file does not vouch for.
   To link several models into one program, compile each with -Dxrom_evaluate=ANOTHER_NAME.

   The record, in JSON. An output's fit_error is relative to its scale, and its mesh errors are in its own units.

$record
*/

#include <math.h>

#define XROM_PARAMETERS $parameter_count
#define XROM_OUTPUTS $output_count
#define XROM_DEGREES $degree_count
#define XROM_TERMS $term_count
#define XROM_GAPS $gap_count

/* Each parameter's range. One that is positive is mapped to [0, 1] by its logarithm. */
static const double xrom_bounds[XROM_PARAMETERS][2] = $bounds;

/* A term is a product of Chebyshev polynomials: the latest term of its depth - 1, times one more factor. */
static const unsigned short xrom_depths[XROM_TERMS] = $depths;
static const unsigned int xrom_factors[XROM_TERMS] = $factors;
static const double xrom_coefficients[XROM_TERMS][XROM_OUTPUTS] = $coefficients;

/* Where a sign is not 0, the output is that times the exponential of its sum. */
static const double xrom_signs[XROM_OUTPUTS] = $signs;

/* Balls that are not vouched for: each one's centre, and then its radius. */
static const double xrom_gaps[XROM_GAPS][XROM_PARAMETERS + 1] = $gaps;

static double xrom_unit(double value, double low, double high)
{
    value = value < low ? low : value > high ? high : value;
    return low > 0 ? log(value / low) / log(high / low) : (value - low) / (high - low);
}

static int xrom_is_in_a_gap(const double *units)
{
    for (int gap = 0; gap < XROM_GAPS; gap++) {
        double square = 0;
        for (int i = 0; i < XROM_PARAMETERS; i++) {
            square += (units[i] - xrom_gaps[gap][i]) * (units[i] - xrom_gaps[gap][i]);
        }
        if (square < xrom_gaps[gap][XROM_PARAMETERS] * xrom_gaps[gap][XROM_PARAMETERS]) return 1;
    }
    return 0;
}

static void xrom_sum(const double *units, double *outputs)
{
    double polynomials[XROM_PARAMETERS * XROM_DEGREES];
    double products[XROM_PARAMETERS + 1] = {1};
    double sums[XROM_OUTPUTS] = {0};
    for (int i = 0; i < XROM_PARAMETERS; i++) {
        double *own = polynomials + i * XROM_DEGREES;
        own[0] = 1;
        own[1] = 2 * units[i] - 1;
        for (int degree = 2; degree < XROM_DEGREES; degree++) {
            own[degree] = 2 * own[1] * own[degree - 1] - own[degree - 2];
        }
    }
    /* With four terms at a time, fewer additions wait for the one before. */
    for (long first = 0; first < XROM_TERMS; first += 4) {
        const double (*rows)[XROM_OUTPUTS] = xrom_coefficients + first;
        double terms[4];
        for (int i = 0; i < 4; i++) {
            const int depth = xrom_depths[first + i];
            terms[i] = products[depth - 1] * polynomials[xrom_factors[first + i]];
            products[depth] = terms[i];
        }
        for (int i = 0; i < XROM_OUTPUTS; i++) {
            sums[i] += terms[0] * rows[0][i] + terms[1] * rows[1][i] + terms[2] * rows[2][i] + terms[3] * rows[3][i];
        }
    }
    for (int i = 0; i < XROM_OUTPUTS; i++) {
        outputs[i] = xrom_signs[i] == 0 ? sums[i] : xrom_signs[i] * exp(sums[i] < 700 ? sums[i] : 700);
    }
}

int xrom_evaluate(const double *parameters, double *outputs);

int xrom_evaluate(const double *parameters, double *outputs)
{
    double units[XROM_PARAMETERS];
    int is_outside = 0;
    for (int i = 0; i < XROM_PARAMETERS; i++) {
        if (!isfinite(parameters[i])) {
            for (int j = 0; j < XROM_OUTPUTS; j++) outputs[j] = NAN;
            return 1;
        }
        is_outside |= parameters[i] < xrom_bounds[i][0] || parameters[i] > xrom_bounds[i][1];
        units[i] = xrom_unit(parameters[i], xrom_bounds[i][0], xrom_bounds[i][1]);
    }
    xrom_sum(units, outputs);
    return is_outside ? 1 : xrom_is_in_a_gap(units) ? 2 : 0;
}
