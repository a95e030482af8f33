/* The C interface of vcycle. docs/c-and-fortran.md lists the keys. This file is made by cbindgen from c/src. */

#ifndef VCYCLE_H
#define VCYCLE_H

#include <stdint.h>

// The outcome of a call. After any but the first, `vcycle_message` names the cause.
typedef enum vcycle_status {
  VCYCLE_OK = 0,
  // Nothing has been changed.
  VCYCLE_BAD_INPUT = 1,
  // u holds the last iterate, and the report says why the solve ended.
  VCYCLE_NOT_CONVERGED = 2,
  VCYCLE_TOO_LARGE = 3,
  // There is no GPU, or it has failed.
  VCYCLE_DEVICE_FAILED = 4,
  // This is a fault in vcycle. The handle should only be freed, and under MPI the program should abort.
  VCYCLE_INTERNAL_ERROR = 5,
} vcycle_status;

// The surfaces and the materials of a problem, for reading its solutions at any positions.
typedef struct vcycle_probe vcycle_probe;

// The description of a problem and of how to solve it. It holds copies of all that it is given.
typedef struct vcycle_problem vcycle_problem;

// A problem with its levels built. It keeps nothing of the description that it was made from.
typedef struct vcycle_solver vcycle_solver;

// An array of doubles in any order. Element (i, j, k) is `data[i*strides[0] + j*strides[1] + k*strides[2]]`, where i
// runs along x. To leave out ghost cells, point at the first inner element and give the inner shape. The data of an
// array with no elements may be null.
typedef struct vcycle_array {
  double *data;
  // How many entries of `shape` and `strides` count. With none, `data` is one value that holds everywhere.
  int32_t axes;
  int64_t shape[3];
  // These are in elements, and may be negative.
  int64_t strides[3];
} vcycle_array;

// The same for floats.
typedef struct vcycle_float_array {
  float *data;
  int32_t axes;
  int64_t shape[3];
  int64_t strides[3];
} vcycle_float_array;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Names the cause of this thread's last failure. The text is valid until its next failure.
//
// Every pointer that is passed to vcycle must be null or valid, and a handle serves one thread at a time.
const char *vcycle_message(void);

// Starts a problem on the box from `lower` to `upper`, which has 1 to 3 axes and this many cells along each. At first
// it is Poisson's equation on the vertices, with u = 0 on all sides.
enum vcycle_status vcycle_problem_new(int32_t axes,
                                      const int64_t *cells,
                                      const double *lower,
                                      const double *upper,
                                      struct vcycle_problem **problem);

// Sets a key, such as "k", "x_lower.dirichlet" or "tolerance", to a number.
enum vcycle_status vcycle_problem_set_number(struct vcycle_problem *problem, const char *key, double number);

// Sets a key to an expression in x, y, z and u, or to a word.
enum vcycle_status vcycle_problem_set_text(struct vcycle_problem *problem, const char *key, const char *value);

// Sets a key to a copy of an array, which has the shape of the points, of a side or of the faces.
enum vcycle_status vcycle_problem_set_array(struct vcycle_problem *problem,
                                            const char *key,
                                            const struct vcycle_array *array);

// The same for an array of floats.
enum vcycle_status vcycle_problem_set_float_array(struct vcycle_problem *problem,
                                                  const char *key,
                                                  const struct vcycle_float_array *array);

// Frees a problem. Solvers that were made from it stay valid. A null pointer is ignored.
void vcycle_problem_free(struct vcycle_problem *problem);

// Checks a problem and builds its levels.
enum vcycle_status vcycle_solver_new(const struct vcycle_problem *problem, struct vcycle_solver **solver);

// The same on all ranks of a communicator, given as its Fortran handle: `MPI_Comm_c2f(comm)` in C. The problem has the
// whole grid. This rank owns `count` points along each axis from the index `first`, which starts at 0, and all its arrays
// cover those alone. A count may be 0.
//
// Updating, solving and freeing are then collective, and fail alike on all ranks. Calls are out of step if ranks make
// different ones on this solver, or if one has passed a null solver or finalised MPI. They then fail on all ranks, and the
// solver can only be freed. A rank that waits in another solver, or in an MPI call of yours, cannot be noticed.
enum vcycle_status vcycle_solver_new_mpi(const struct vcycle_problem *problem,
                                         int32_t communicator,
                                         const int64_t *first,
                                         const int64_t *count,
                                         struct vcycle_solver **solver);

// Takes all of a problem, whose grid must be the same, with the options that have been set on it. The solver's memory
// is reused, unless an option other than the two tolerances has changed.
enum vcycle_status vcycle_solver_update(struct vcycle_solver *solver, const struct vcycle_problem *problem);

// Takes only the problem's boundary values, fixed values, bounds and two tolerances, which leaves the levels as they
// are. It refuses a change to any other option.
enum vcycle_status vcycle_solver_update_values(struct vcycle_solver *solver, const struct vcycle_problem *problem);

// Solves for the source f. u holds the first guess, and gets the answer. The two may be the same array.
enum vcycle_status vcycle_solver_solve(struct vcycle_solver *solver,
                                       const struct vcycle_array *f,
                                       const struct vcycle_array *u);

// The same for floats. The solve works on doubles, and its report describes the answer before that is rounded.
enum vcycle_status vcycle_solver_solve_float(struct vcycle_solver *solver,
                                             const struct vcycle_float_array *f,
                                             const struct vcycle_float_array *u);

// The same if only u holds floats.
enum vcycle_status vcycle_solver_solve_float_u(struct vcycle_solver *solver,
                                               const struct vcycle_array *f,
                                               const struct vcycle_float_array *u);

// The same if only f holds floats.
enum vcycle_status vcycle_solver_solve_float_f(struct vcycle_solver *solver,
                                               const struct vcycle_float_array *f,
                                               const struct vcycle_array *u);

// Writes Maxwell's capacitance matrix of the n Dirichlet and floating bodies, in their order, to an array of shape (n, n).
// Entry [i, j] is the flow out of body i when body j is at 1, and all other values and sources are 0. The report's text
// then holds the notes of these solves.
enum vcycle_status vcycle_solver_capacitance(struct vcycle_solver *solver,
                                             const struct vcycle_array *matrix);

// Reads a number from the report of the last solve, such as "iterations", "residual" or "error_estimate".
enum vcycle_status vcycle_solver_report(const struct vcycle_solver *solver, const char *key, double *number);

// Gives that report as text, with its notes. The text is valid until the next solve.
enum vcycle_status vcycle_solver_report_text(const struct vcycle_solver *solver, const char **text);

// Frees a solver. A null pointer is ignored.
void vcycle_solver_free(struct vcycle_solver *solver);

// Finds the surfaces and the materials of a problem, on the whole grid. Make it again after a change to those or to a
// body's value.
enum vcycle_status vcycle_probe_new(const struct vcycle_problem *problem, struct vcycle_probe **probe);

// Reads the solution u at n positions. `points` and `gradient` have the shape (n, axes), and `values` has the shape (n).
// `gradient` may be null.
enum vcycle_status vcycle_probe_sample(const struct vcycle_probe *probe,
                                       const struct vcycle_array *u,
                                       const struct vcycle_array *points,
                                       const struct vcycle_array *values,
                                       const struct vcycle_array *gradient);

// Writes the field f that holds a source of each of n `rates` at each of the `points`, whose shape is (n, axes).
enum vcycle_status vcycle_probe_point_sources(const struct vcycle_probe *probe,
                                              const struct vcycle_array *points,
                                              const struct vcycle_array *rates,
                                              const struct vcycle_array *f);

// Frees a probe. A null pointer is ignored.
void vcycle_probe_free(struct vcycle_probe *probe);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* VCYCLE_H */
