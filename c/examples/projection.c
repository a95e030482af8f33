/* A pressure projection in a closed box with a heavy drop that moves, on a staggered grid with ghost cells.
 *
 * Each step adds a gradient, divided by the density, to a vortex. The projection must take exactly that away again.
 *
 *     cc projection.c $(pkg-config --cflags --libs vcycle) -lm
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <vcycle.h>

enum { NX = 96, NY = 63, STEPS = 4 };
static const double H = 1.0 / NY, PI = 3.14159265358979323846;

/* Cell (i, j) is at [i + 1][j + 1]. The faces of u[i][j] and v[i][j] are those below that cell. */
static double pressure[NX + 2][NY + 2], source[NX][NY];
static double u[NX + 1][NY], v[NX][NY + 1], lightness_x[NX + 1][NY], lightness_y[NX][NY + 1];

static void check(vcycle_status status) {
    if (status != VCYCLE_OK) {
        fprintf(stderr, "vcycle: %s\n", vcycle_message());
        exit(1);
    }
}

/* One over the density. */
static double lightness(double x, double y, int step) { return hypot(x - 0.4 - 0.02 * step, y - 0.5) < 0.2 ? 1e-3 : 1; }

/* The vortex's stream function at a corner, and the potential that disturbs it at a cell. */
static double stream(int i, int j) { return sin(PI * i / NX) * sin(PI * j / NY); }
static double potential(int i, int j, int step) { return cos(3 * i * H + 0.1 * step) * exp(j * H); }

static void disturb(int step) {
    for (int i = 0; i <= NX; i++)
        for (int j = 0; j < NY; j++) {
            lightness_x[i][j] = lightness(i * H, (j + 0.5) * H, step);
            u[i][j] = (stream(i, j + 1) - stream(i, j)) / H;
            if (i > 0 && i < NX) u[i][j] += lightness_x[i][j] * (potential(i, j, step) - potential(i - 1, j, step)) / H;
        }
    for (int i = 0; i < NX; i++)
        for (int j = 0; j <= NY; j++) {
            lightness_y[i][j] = lightness((i + 0.5) * H, j * H, step);
            v[i][j] = (stream(i, j) - stream(i + 1, j)) / H;
            if (j > 0 && j < NY) v[i][j] += lightness_y[i][j] * (potential(i, j, step) - potential(i, j - 1, step)) / H;
        }
    for (int i = 0; i < NX; i++)
        for (int j = 0; j < NY; j++) source[i][j] = (u[i][j] - u[i + 1][j] + v[i][j] - v[i][j + 1]) / H;
}

/* Subtracts the pressure's gradient, and returns the largest difference from the vortex. */
static double project(void) {
    double error = 0;
    for (int i = 0; i < NX; i++)
        for (int j = 0; j < NY; j++) {
            if (i > 0) u[i][j] -= lightness_x[i][j] * (pressure[i + 1][j + 1] - pressure[i][j + 1]) / H;
            if (j > 0) v[i][j] -= lightness_y[i][j] * (pressure[i + 1][j + 1] - pressure[i + 1][j]) / H;
            error = fmax(error, fabs(u[i][j] - (stream(i, j + 1) - stream(i, j)) / H));
            error = fmax(error, fabs(v[i][j] - (stream(i, j) - stream(i + 1, j)) / H));
        }
    return error;
}

int main(void) {
    const vcycle_array k_x = {&lightness_x[0][0], 2, {NX + 1, NY}, {NY, 1}};
    const vcycle_array k_y = {&lightness_y[0][0], 2, {NX, NY + 1}, {NY + 1, 1}};
    const vcycle_array f = {&source[0][0], 2, {NX, NY}, {NY, 1}};
    const vcycle_array p = {&pressure[1][1], 2, {NX, NY}, {NY + 2, 1}};

    vcycle_problem *problem;
    vcycle_solver *solver = NULL;
    check(vcycle_problem_new(2, (int64_t[]){NX, NY}, (double[]){0, 0}, (double[]){NX * H, NY * H}, &problem));
    check(vcycle_problem_set_text(problem, "layout", "cell"));
    check(vcycle_problem_set_number(problem, "all.neumann", 0));

    int is_right = 1;
    for (int step = 0; step < STEPS; step++) {
        disturb(step);
        check(vcycle_problem_set_array(problem, "k_on_faces.x", &k_x));
        check(vcycle_problem_set_array(problem, "k_on_faces.y", &k_y));
        check(solver ? vcycle_solver_update(solver, problem) : vcycle_solver_new(problem, &solver));
        check(vcycle_solver_solve(solver, &f, &p));

        double iterations, error = project();
        check(vcycle_solver_report(solver, "iterations", &iterations));
        printf("step %d: %.0f iterations, velocity off by %.1e\n", step, iterations, error);
        is_right = is_right && error < 1e-6 && iterations <= 12;
    }
    vcycle_solver_free(solver);
    vcycle_problem_free(problem);
    return !is_right;
}
