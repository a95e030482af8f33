/* The pressure in a channel of two fluids, under MPI and in single precision: walls along y, an inlet at x = 0, an open
 * end at x = 2, and k = 1 / density on the faces. With more ranks than slabs, some own no cells.
 *
 *     mpicc channel.c $(pkg-config --cflags --libs vcycle) -lm && mpirun -n 3 ./a.out */
#include <math.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <vcycle.h>

enum { SLABS = 4, WIDTH = 24, NX = SLABS * WIDTH, NY = 48 };
static const double h = 2.0 / NX;
static float k_x[NX + 1][NY], k_y[NX][NY + 1], pressure[NX][NY];

static void check(vcycle_status status) {
    if (status) fprintf(stderr, "%s\n", vcycle_message()), MPI_Abort(MPI_COMM_WORLD, 1);
}

static float lightness(double x) { return x < 1.01 ? 1 : 0.001f; }

int main(void) {
    int rank, ranks;
    MPI_Init(NULL, NULL);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    const int64_t first = WIDTH * (SLABS * rank / ranks), count = WIDTH * (SLABS * (rank + 1) / ranks) - first;

    /* A rank gives the face below each of its cells. Only a rank at the upper wall gives the face on that wall too. */
    const int64_t faces_x = count + (first + count == NX), faces_y = NY + 1;
    for (int i = 0; i < faces_x; i++)
        for (int j = 0; j < NY; j++) k_x[i][j] = lightness((first + i) * h);
    for (int i = 0; i < count; i++)
        for (int j = 0; j < faces_y; j++) k_y[i][j] = lightness((first + i + 0.5) * h);

    vcycle_problem *problem;
    vcycle_solver *solver;
    check(vcycle_problem_new(2, (int64_t[]){NX, NY}, (double[]){0, 0}, (double[]){2, 1}, &problem));
    check(vcycle_problem_set_text(problem, "layout", "cell"));
    check(vcycle_problem_set_number(problem, "y.neumann", 0));
    check(vcycle_problem_set_number(problem, "x_lower.neumann", 1));
    check(vcycle_problem_set_number(problem, "x_upper.dirichlet", 0));
    check(vcycle_problem_set_float_array(problem, "k_on_faces.x", &(vcycle_float_array){k_x[0], 2, {faces_x, NY}, {NY, 1}}));
    check(vcycle_problem_set_float_array(problem, "k_on_faces.y", &(vcycle_float_array){k_y[0], 2, {count, faces_y}, {NY + 1, 1}}));
    check(vcycle_solver_new_mpi(problem, MPI_Comm_c2f(MPI_COMM_WORLD), (int64_t[]){first, 0}, (int64_t[]){count, NY}, &solver));
    check(vcycle_solver_solve_float(solver, &(vcycle_float_array){&(float){0}, 0, {0}, {0}},
                                    &(vcycle_float_array){pressure[0], 2, {count, NY}, {NY, 1}}));

    /* The same flow crosses every face, so the pressure falls by h / k over each. */
    double exact = 0.5 * h / lightness(2), error = 0, iterations;
    for (int64_t i = NX - 1; i >= first; exact += h / lightness(i-- * h))
        for (int j = 0; j < NY && i < first + count; j++) error = fmax(error, fabs(pressure[i - first][j] / exact - 1));
    check(vcycle_solver_report(solver, "iterations", &iterations));
    printf("rank %d: %d cells, %g iterations, off by %.1e\n", rank, (int)count * NY, iterations, error);
    vcycle_solver_free(solver);
    vcycle_problem_free(problem);
    MPI_Finalize();
    return !(error < 1e-6 && iterations > 0 && iterations <= 14);
}
