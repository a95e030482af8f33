/* A caller with floating-point traps on survives, and gets its own environment back. The argument is the back end. */
#define _GNU_SOURCE
#include <fenv.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <vcycle.h>

enum { N = 192, TRAPS = FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW | FE_UNDERFLOW };
static double one = 1, u[N][N];
static int traps;

/* The caller has raised no flag but FE_INEXACT. Not every processor can trap, so the traps are those it took. */
static void check(int line, int is_expected) {
    int is_kept = fegetexcept() == traps && fegetround() == FE_UPWARD && fetestexcept(FE_ALL_EXCEPT) == FE_INEXACT;
    if (!is_expected || !is_kept) fprintf(stderr, "line %d: kept %d; %s\n", line, is_kept, vcycle_message()), exit(1);
}
#define OK(call) check(__LINE__, (call) == VCYCLE_OK)

int main(int count, char **arguments) {
    const vcycle_array f = {&one, 0, {0}, {0}}, answer = {u[0], 2, {N, N}, {N, 1}};
    feenableexcept(TRAPS);
    traps = fegetexcept();
    fesetround(FE_UPWARD);
    feraiseexcept(FE_INEXACT);
    /* The grid is large enough for threads, both from the shared pool and from one of the solver's own. */
    for (int has_own_threads = 0; has_own_threads < 2; has_own_threads++) {
        vcycle_problem *problem;
        vcycle_solver *solver;
        OK(vcycle_problem_new(2, (int64_t[]){N, N}, (double[]){0, 0}, (double[]){1, 1}, &problem));
        OK(vcycle_problem_set_text(problem, "layout", "cell"));
        OK(vcycle_problem_set_text(problem, "backend", count > 1 ? arguments[1] : "cpu"));
        if (has_own_threads) OK(vcycle_problem_set_number(problem, "threads", 2));
        OK(vcycle_problem_set_text(problem, "c", "where(1, 0, 1 / 0)"));
        OK(vcycle_problem_set_text(problem, "k", "where(y < 2, 1, log(-x) + exp(1000 + x))"));
        OK(vcycle_problem_set_number(problem, "y.neumann", 0));
        OK(vcycle_solver_new(problem, &solver));
        OK(vcycle_solver_solve(solver, &f, &answer));
        check(__LINE__, u[N / 2][7] > 0.1249 && u[N / 2][7] < 0.1251);
        OK(vcycle_problem_set_number(problem, "k", NAN));
        check(__LINE__, vcycle_solver_update(solver, problem) == VCYCLE_BAD_INPUT);
        vcycle_solver_free(solver);
        vcycle_problem_free(problem);
        check(__LINE__, 1);
    }
    return 0;
}
