/* The C interface as a caller meets it: strides, keys, bad input and null pointers. With an argument, it runs on ranks. */
#include <math.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <vcycle.h>

#define REQUIRE(condition) \
    if (!(condition)) fprintf(stderr, "line %d failed; the message is: %s\n", __LINE__, vcycle_message()), exit(1)
#define OK(call) REQUIRE((call) == VCYCLE_OK)
#define REFUSED(call, words) REQUIRE((call) == VCYCLE_BAD_INPUT && strstr(vcycle_message(), words))

enum { NX = 21, NY = 14, PLATE = 64 };
static double one = 1, values[NY][NX], plate_values[PLATE][PLATE];
static const vcycle_array constant = {&one, 0, {0}, {0}};
static const vcycle_array fortran_order = {&values[0][0], 2, {NX, NY}, {1, NX}};

/* With f = 1 its solution is 3 + x - x*x/2 + y, which the differences meet exactly. */
static vcycle_problem *parabola(void) {
    vcycle_problem *problem;
    OK(vcycle_problem_new(2, (int64_t[]){NX - 1, NY - 1}, (double[]){0, 0}, (double[]){1, 2}, &problem));
    OK(vcycle_problem_set_text(problem, "all.dirichlet", "3 + x - x^2/2 + y"));
    OK(vcycle_problem_set_number(problem, "x_upper.neumann", 0));
    OK(vcycle_problem_set_number(problem, "y_upper.robin.alpha", 1));
    OK(vcycle_problem_set_number(problem, "y_upper.robin.beta", 2));
    OK(vcycle_problem_set_text(problem, "y_upper.robin.value", "7 + x - x^2/2"));
    OK(vcycle_problem_set_number(problem, "tolerance", 1e-12));
    return problem;
}

static int is_parabola(const vcycle_array *u, int64_t first_i) {
    int is_close = 1;
    for (int64_t i = 0; i < u->shape[0]; i++)
        for (int64_t j = 0; j < NY; j++) {
            double x = (first_i + i) / (NX - 1.0), y = 2.0 * j / (NY - 1);
            is_close &= fabs(u->data[i * u->strides[0] + j * u->strides[1]] - (3 + x - x * x / 2 + y)) < 1e-9;
        }
    return is_close;
}

static void strides_in_any_order_and_one_array_for_f_and_u(void) {
    vcycle_problem *problem = parabola();
    vcycle_solver *solver;
    OK(vcycle_solver_new(problem, &solver));
    vcycle_problem_free(problem);
    const vcycle_array reversed = {&values[NY - 1][0], 2, {NX, NY}, {1, -NX}};
    OK(vcycle_solver_solve(solver, &constant, &reversed));
    REQUIRE(is_parabola(&reversed, 0));
    for (int at = 0; at < NX * NY; at++) values[at / NX][at % NX] = 1;
    OK(vcycle_solver_solve(solver, &fortran_order, &fortran_order));
    REQUIRE(is_parabola(&fortran_order, 0));
    const char *text;
    OK(vcycle_solver_report_text(solver, &text));
    REQUIRE(strstr(text, "Solved 260 unknowns"));
    vcycle_solver_free(solver);
}

static void updates_bodies_and_a_solve_that_fails(void) {
    vcycle_problem *problem = parabola();
    vcycle_solver *solver;
    double figure;
    OK(vcycle_solver_new(problem, &solver));
    OK(vcycle_problem_set_number(problem, "x_lower.dirichlet", 9));
    OK(vcycle_solver_update_values(solver, problem));
    OK(vcycle_solver_solve(solver, &constant, &fortran_order));
    REQUIRE(values[5][0] == 9);
    OK(vcycle_problem_set_text(problem, "body.rod.shape", "hypot(x - 0.5, y - 1) - 0.2"));
    REFUSED(vcycle_solver_update(solver, problem), "body.rod needs dirichlet");
    OK(vcycle_problem_set_number(problem, "body.rod.dirichlet", -4));
    OK(vcycle_solver_update(solver, problem));
    OK(vcycle_solver_solve(solver, &constant, &fortran_order));
    REQUIRE(values[6][10] == -4);
    OK(vcycle_problem_set_text(problem, "g", "-100 * exp(u)"));
    OK(vcycle_solver_update(solver, problem));
    REQUIRE(vcycle_solver_solve(solver, &constant, &fortran_order) == VCYCLE_NOT_CONVERGED);
    OK(vcycle_solver_report(solver, "converged", &figure));
    REQUIRE(figure == 0);
    vcycle_solver_free(solver);
    vcycle_problem_free(problem);
}

/* Solves from zero, and returns a number from the report. */
static double solved(vcycle_solver *solver, const vcycle_array *u, const char *key) {
    double figure;
    memset(plate_values, 0, sizeof plate_values);
    REQUIRE(vcycle_solver_solve(solver, &constant, u) != VCYCLE_BAD_INPUT);
    OK(vcycle_solver_report(solver, key, &figure));
    return figure;
}

/* The grid must be too large for a direct solve, which would meet any tolerance. */
static vcycle_problem *plate(void) {
    vcycle_problem *problem;
    OK(vcycle_problem_new(2, (int64_t[]){PLATE, PLATE}, (double[]){0, 0}, (double[]){1, 1}, &problem));
    OK(vcycle_problem_set_text(problem, "layout", "cell"));
    return problem;
}

static void changed_options_take_effect_or_are_refused(vcycle_solver *solver, vcycle_problem *problem, int64_t rows) {
    const vcycle_array u = {plate_values[0], 2, {rows, PLATE}, {PLATE, 1}};
    const char *text;
    OK(vcycle_problem_set_number(problem, "tolerance", 1e-3));
    OK(vcycle_solver_update_values(solver, problem));
    REQUIRE(solved(solver, &u, "residual") > 1e-7);
    OK(vcycle_problem_set_number(problem, "tolerance", 1e-11));
    OK(vcycle_solver_update(solver, problem));
    REQUIRE(solved(solver, &u, "residual") <= 1e-11);

    /* A problem that sets no option leaves those of the solver, and so does one that is refused. */
    vcycle_problem *other = plate();
    OK(vcycle_solver_update(solver, other));
    OK(vcycle_problem_set_number(other, "tolerance", 1e-2));
    OK(vcycle_problem_set_number(other, "absolute_tolerance", -1));
    REFUSED(vcycle_solver_update(solver, other), "absolute_tolerance");
    OK(vcycle_problem_set_number(other, "absolute_tolerance", 1));
    OK(vcycle_problem_set_number(other, "k", -1));
    REFUSED(vcycle_solver_update(solver, other), "k is -1");
    vcycle_problem_free(other);
    REQUIRE(solved(solver, &u, "residual") <= 1e-11);

    /* With f = 1, the relative residual is its root mean square. */
    OK(vcycle_problem_set_number(problem, "absolute_tolerance", 1e-3));
    OK(vcycle_problem_set_text(problem, "cycle", "v"));
    OK(vcycle_solver_update_values(solver, problem));
    double residual = solved(solver, &u, "residual");
    OK(vcycle_solver_report_text(solver, &text));
    REQUIRE(residual > 1e-7 && residual <= 1e-3 && strstr(text, "absolute tolerance"));

    OK(vcycle_problem_set_number(problem, "absolute_tolerance", 0));
    OK(vcycle_problem_set_number(problem, "max_iterations", 2));
    REFUSED(vcycle_solver_update_values(solver, problem), "max_iterations has changed");
    OK(vcycle_solver_update(solver, problem));
    REQUIRE(solved(solver, &u, "iterations") == 2 && solved(solver, &u, "converged") == 0);
    vcycle_solver_free(solver);
    vcycle_problem_free(problem);
}

static void options_on_one_process(void) {
    vcycle_problem *problem = plate();
    vcycle_solver *solver;
    OK(vcycle_solver_new(problem, &solver));
    changed_options_take_effect_or_are_refused(solver, problem, PLATE);
}

static void options_on_ranks(void) {
    int rank, ranks;
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    const int64_t first[] = {PLATE * rank / ranks, 0}, count[] = {PLATE * (rank + 1) / ranks - first[0], PLATE};
    vcycle_problem *problem = plate();
    vcycle_solver *solver;
    OK(vcycle_solver_new_mpi(problem, MPI_Comm_c2f(MPI_COMM_WORLD), first, count, &solver));
    if (rank == 1) OK(vcycle_problem_set_number(problem, "tolerance", 1e-2));
    REFUSED(vcycle_solver_update(solver, problem), "must be the same on every rank");
    changed_options_take_effect_or_are_refused(solver, problem, count[0]);
}

static void bad_input_is_refused_and_changes_nothing(void) {
    vcycle_problem *problem = parabola(), *none = problem;
    vcycle_solver *solver;
    double figure;
    REFUSED(vcycle_problem_new(4, (int64_t[]){1}, &one, &one, &none), "1 to 3 axes");
    REQUIRE(none == NULL);
    REFUSED(vcycle_problem_new(1, (int64_t[]){-5}, &one, &one, &none), "cells cannot be -5");
    REFUSED(vcycle_problem_new(1, (int64_t[]){5}, NULL, &one, &none), "lower is a null pointer");
    REFUSED(vcycle_problem_new(1, (int64_t[]){5}, &one, &one, NULL), "null pointer");
    REFUSED(vcycle_problem_set_number(NULL, "k", 1), "problem is a null pointer");
    REFUSED(vcycle_problem_set_number(problem, NULL, 1), "key is a null pointer");
    REFUSED(vcycle_problem_set_text(problem, "k", NULL), "value is a null pointer");
    REFUSED(vcycle_problem_set_array(problem, "k", NULL), "array is a null pointer");
    REFUSED(vcycle_problem_set_array(problem, "k", &(vcycle_array){NULL, 1, {3}, {1}}), "data pointer that is null");
    REFUSED(vcycle_problem_set_array(problem, "k", &(vcycle_array){&one, 1, {INT64_MAX}, {INT64_MIN}}), "cannot have");
    REFUSED(vcycle_problem_set_number(problem, "kay", 1), "\"kay\" is no term");
    REFUSED(vcycle_problem_set_number(problem, "x.dirichlt", 1), "must end in one of");
    REFUSED(vcycle_problem_set_text(problem, "all.neumann", "1 +"), "of the expression");
    REFUSED(vcycle_problem_set_text(problem, "backend", "tpu"), "not one of");
    REFUSED(vcycle_solver_new(NULL, &solver), "problem is a null pointer");
    REFUSED(vcycle_solver_new(problem, NULL), "null pointer");
    REFUSED(vcycle_solver_new_mpi(problem, 0, NULL, NULL, &solver), "MPI");

    OK(vcycle_solver_new(problem, &solver));
    REFUSED(vcycle_solver_report(solver, "residual", &figure), "there is no report");
    REFUSED(vcycle_solver_update(NULL, problem), "solver is a null pointer");
    REFUSED(vcycle_solver_update_values(solver, NULL), "problem is a null pointer");
    REFUSED(vcycle_solver_solve(solver, NULL, &fortran_order), "f is a null pointer");
    REFUSED(vcycle_solver_solve(solver, &constant, &(vcycle_array){&one, 2, {NX, NY}, {0, 0}}), "the same element");
    REFUSED(vcycle_solver_solve(solver, &constant, &(vcycle_array){values[0], 2, {NY, NX}, {NX, 1}}), "transposed");
    OK(vcycle_problem_set_number(problem, "k", -1));
    REFUSED(vcycle_solver_update(solver, problem), "k is -1");
    memset(values, 0, sizeof values);
    OK(vcycle_solver_solve(solver, &constant, &fortran_order));
    REQUIRE(is_parabola(&fortran_order, 0));
    REFUSED(vcycle_solver_report(solver, "residual", NULL), "number is a null pointer");
    REFUSED(vcycle_solver_report_text(solver, NULL), "text is a null pointer");
    vcycle_solver_free(solver);
    vcycle_problem_free(problem);
    vcycle_solver_free(NULL);
    vcycle_problem_free(NULL);

    OK(vcycle_problem_new(3, (int64_t[]){9999, 9999, 9999}, (double[]){0, 0, 0}, (double[]){1, 1, 1}, &problem));
    REQUIRE(vcycle_solver_new(problem, &solver) == VCYCLE_TOO_LARGE && solver == NULL);
    vcycle_problem_free(problem);
}

/* A charged ring floats round a grounded core, and the space beyond it is open. */
static void conductors_points_and_open_sides(void) {
    const double turn = 2 * acos(-1), gap = turn / log(0.5 / 0.2), core = -1 / gap;
    double matrix[2][2], points[2][2] = {{0.3, 0}, {0, -0.8}}, rates[2] = {2, 3}, at[2], gradient[2][2], sum = 0;
    const vcycle_array u = {plate_values[0], 2, {PLATE, PLATE}, {PLATE, 1}}, zero = {&(double){0}, 0, {0}, {0}};
    const vcycle_array where = {points[0], 2, {2, 2}, {2, 1}}, found = {at, 1, {2}, {1}};
    vcycle_problem *problem;
    vcycle_solver *solver;
    vcycle_probe *probe;
    OK(vcycle_problem_new(2, (int64_t[]){PLATE - 1, PLATE - 1}, (double[]){-1, -1}, (double[]){1, 1}, &problem));
    OK(vcycle_problem_set_text(problem, "body.core.shape", "hypot(x, y) - 0.2"));
    OK(vcycle_problem_set_number(problem, "body.core.dirichlet", core));
    OK(vcycle_problem_set_text(problem, "body.ring.shape", "abs(hypot(x, y) - 0.55) - 0.05"));
    OK(vcycle_problem_set_number(problem, "body.ring.floating", 1));
    REFUSED(vcycle_problem_set_number(problem, "all.open", 0), "must be 1");
    OK(vcycle_problem_set_number(problem, "all.open", 1));
    OK(vcycle_solver_new(problem, &solver));
    REFUSED(vcycle_solver_capacitance(solver, &found), "matrix has shape [2], but must have [2, 2]");
    OK(vcycle_solver_capacitance(solver, &(vcycle_array){matrix[0], 2, {2, 2}, {2, 1}}));
    REQUIRE(fabs(matrix[0][0] / gap - 1) < 2e-3 && fabs(matrix[1][0] / gap + 1) < 2e-3);

    /* The core takes the opposite charge, so there is no field outside. */
    OK(vcycle_solver_solve(solver, &zero, &u));
    OK(vcycle_probe_new(problem, &probe));
    OK(vcycle_probe_sample(probe, &u, &where, &found, &(vcycle_array){gradient[0], 2, {2, 2}, {2, 1}}));
    REQUIRE(fabs(at[0] - log(0.3 / 0.5) / turn) < 1e-3 && fabs(at[1]) < 1e-3);
    REQUIRE(fabs(gradient[0][0] * turn * 0.3 - 1) < 1e-2 && fabs(gradient[1][1]) < 1e-3);
    REFUSED(vcycle_probe_sample(probe, &u, &found, &found, NULL), "points must have 2 axes");
    points[0][0] = 0.35;
    OK(vcycle_probe_point_sources(probe, &where, &(vcycle_array){rates, 1, {2}, {1}}, &u));
    for (int i = 0; i < PLATE * PLATE; i++) sum += plate_values[i / PLATE][i % PLATE] * pow(2.0 / (PLATE - 1), 2);
    REQUIRE(fabs(sum - 5) < 1e-9);
    vcycle_probe_free(probe);
    vcycle_solver_free(solver);
    vcycle_problem_free(problem);
}

static void a_wrong_shape_names_the_rank_and_a_null_solver_puts_calls_out_of_step(void) {
    int rank, ranks;
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    const int64_t first[] = {8 * rank, 0}, count[] = {rank + 1 < ranks ? 8 : PLATE - first[0], PLATE};
    const vcycle_array u = {plate_values[0], 2, {count[0], PLATE}, {PLATE, 1}};
    vcycle_problem *problem = plate();
    vcycle_solver *solver;
    OK(vcycle_solver_new_mpi(problem, MPI_Comm_c2f(MPI_COMM_WORLD), first, count, &solver));
    OK(vcycle_problem_set_array(problem, "k_on_faces.x", &(vcycle_array){&one, 2, {count[0] + (rank > 0), PLATE}, {0, 0}}));
    OK(vcycle_problem_set_number(problem, "k_on_faces.y", 1));
    REFUSED(vcycle_solver_update(solver, problem), "has shape [9, 64] on rank 1, which must give [8, 64]");
    OK(vcycle_solver_solve(solver, &constant, &u));

    /* Unnoticed, the second solve of rank 1 would join the first of the others. */
    if (rank == 1) REFUSED(vcycle_solver_solve(NULL, &constant, &u), "solver is a null pointer");
    REFUSED(vcycle_solver_solve(solver, &constant, &u), "rank 1 made a call with a null solver");
    if (rank != 1) REFUSED(vcycle_solver_solve(solver, &constant, &u), "out of step");
    vcycle_solver_free(solver);
    vcycle_problem_free(problem);
}

static void a_null_pointer_on_one_rank_reaches_all(void) {
    int rank, ranks;
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    const int64_t first[] = {NX * rank / ranks, 0}, count[] = {NX * (rank + 1) / ranks - first[0], NY};
    const vcycle_array u = {&values[0][0], 2, {count[0], NY}, {1, NX}};
    const int32_t world = MPI_Comm_c2f(MPI_COMM_WORLD);
    vcycle_problem *problem = parabola();
    vcycle_solver *solver;
    REFUSED(vcycle_solver_new_mpi(problem, MPI_Comm_c2f(MPI_COMM_NULL), first, count, &solver), "the communicator");
    REFUSED(vcycle_solver_new_mpi(problem, 123456, first, count, &solver), "the communicator");
    REFUSED(vcycle_solver_new_mpi(problem, world, rank == 1 ? NULL : first, count, &solver), "first is a null pointer");
    OK(vcycle_solver_new_mpi(problem, world, first, count, &solver));
    REFUSED(vcycle_solver_solve(solver, &constant, rank == 1 ? NULL : &u), "u is a null pointer");
    OK(vcycle_solver_solve(solver, &constant, &u));
    REFUSED(vcycle_solver_update(solver, rank == 0 ? NULL : problem), "problem is a null pointer");
    OK(vcycle_solver_solve(solver, &constant, &u));
    REQUIRE(is_parabola(&u, first[0]));
    vcycle_problem_free(problem);
    MPI_Finalize();
    vcycle_solver_free(solver);
}

int main(int count, char **arguments) {
    if (count > 1) {
        MPI_Init(&count, &arguments);
        options_on_ranks();
        a_wrong_shape_names_the_rank_and_a_null_solver_puts_calls_out_of_step();
        a_null_pointer_on_one_rank_reaches_all();
        return 0;
    }
    strides_in_any_order_and_one_array_for_f_and_u();
    updates_bodies_and_a_solve_that_fails();
    options_on_one_process();
    conductors_points_and_open_sides();
    bad_input_is_refused_and_changes_nothing();
    return 0;
}
