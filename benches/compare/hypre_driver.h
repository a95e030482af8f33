/* What the two hypre programs share: their arguments, files, clock and Krylov methods.
 *
 * usage: PROGRAM FOLDER SYSTEMS LIMIT KRYLOV OPTION... N0 N1 [N2]
 *
 * A program solves the 5- or 7-point systems in FOLDER/0, FOLDER/1 and so on, the first from zero and each
 * later one from the answer before it. For each it prints "solved", the seconds of set-up and solve, and the
 * iterations. Loading the matrix into hypre is not timed. A solve that passes LIMIT seconds ends the program.
 *
 * Each folder holds raw f64 arrays with N0 running fastest: "f", "a0" (the diagonal), and from "a1" on the
 * entries towards the lower neighbour along each axis. For GMRES and BiCGSTAB those towards the upper
 * neighbours follow; otherwise the matrix is symmetric. "unknown" has a byte per point, which is zero where
 * the row is an identity with f = 0. The answer goes to "u". */

#include <HYPRE_krylov.h>
#include <fcntl.h>
#include <mpi.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/time.h>
#include <unistd.h>

#define TOLERANCE 1e-8
enum { MAX_ITERATIONS = 300, RESTART = 20, OUT_OF_TIME = 124 };
enum Krylov { NONE, CG, GMRES, BICGSTAB };

typedef struct {
    const char *folder;
    int systems, rank, ranks, axes, shape[3], options[5], is_symmetric;
    enum Krylov krylov;
    double limit;
    size_t points;
} Job;

static void give_up(int signal_number) {
    (void)signal_number;
    _exit(OUT_OF_TIME);
}

/* Starts MPI and hypre, and reads the arguments of a program that has this many options. */
static Job start(int argc, char **argv, int options) {
    MPI_Init(&argc, &argv);
    HYPRE_Init();
    signal(SIGALRM, give_up);
    Job job = {.axes = argc - 5 - options, .points = 1};
    if (job.axes < 2 || job.axes > 3) MPI_Abort(MPI_COMM_WORLD, 2);
    MPI_Comm_rank(MPI_COMM_WORLD, &job.rank);
    MPI_Comm_size(MPI_COMM_WORLD, &job.ranks);
    job.folder = argv[1];
    job.systems = atoi(argv[2]);
    job.limit = atof(argv[3]);
    job.krylov = atoi(argv[4]);
    job.is_symmetric = job.krylov == NONE || job.krylov == CG;
    for (int option = 0; option < options; option++) job.options[option] = atoi(argv[5 + option]);
    for (int axis = 0; axis < job.axes; axis++) job.points *= job.shape[axis] = atoi(argv[5 + options + axis]);
    return job;
}

/* Maps a whole file into memory, and creates it with zeros if it is to be written. */
static void *map_file(const Job *job, int step, const char *name, size_t bytes, int writes) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%d/%s", job->folder, step, name);
    int file = open(path, writes ? O_RDWR | O_CREAT : O_RDONLY, 0644);
    void *values = MAP_FAILED;
    if (file >= 0 && (!writes || ftruncate(file, bytes) == 0)) {
        values = mmap(NULL, bytes, writes ? PROT_READ | PROT_WRITE : PROT_READ, MAP_SHARED, file, 0);
    }
    if (values == MAP_FAILED) {
        perror(path);
        MPI_Abort(MPI_COMM_WORLD, 1);
    }
    close(file);
    return values;
}

static double *map_array(const Job *job, int step, const char *name, int writes) {
    return map_file(job, step, name, job->points * sizeof(double), writes);
}

static double *map_entries(const Job *job, int step, int entry) {
    char name[] = {'a', '0' + entry, 0};
    return map_array(job, step, name, 0);
}

static void unmap_array(const Job *job, double *values) { munmap(values, job->points * sizeof *values); }

static double start_clock(const Job *job) {
    MPI_Barrier(MPI_COMM_WORLD);
    long microseconds = 1e6 * job->limit;
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {microseconds / 1000000, microseconds % 1000000}}, NULL);
    return MPI_Wtime();
}

static void stop_clock(const Job *job, double started, int iterations) {
    MPI_Barrier(MPI_COMM_WORLD);
    double seconds = MPI_Wtime() - started;
    setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL);
    if (job->rank == 0) printf("solved %f %d\n", seconds, iterations);
    /* A solve that does not converge raises a flag that would stay up. The caller checks the answer itself. */
    HYPRE_ClearAllErrors();
}

typedef struct {
    void *solver;
    HYPRE_PtrToSolverFcn solve, setup;
} Preconditioner;

/* Sets up and runs a Krylov solver of either interface, and returns its iterations. Each method stops on the
 * 2-norm of the residual over that of f, whatever the guess, as vcycle does. */
static int run_krylov(const Job *job, void *solver, Preconditioner inner, void *matrix, void *f, void *u) {
    HYPRE_Int iterations = 0;
#define RUN(METHOD)                                                             \
    HYPRE_##METHOD##SetMaxIter(solver, MAX_ITERATIONS);                         \
    HYPRE_##METHOD##SetTol(solver, TOLERANCE);                                  \
    HYPRE_##METHOD##SetPrecond(solver, inner.solve, inner.setup, inner.solver); \
    HYPRE_##METHOD##Setup(solver, matrix, f, u);                                \
    HYPRE_##METHOD##Solve(solver, matrix, f, u);                                \
    HYPRE_##METHOD##GetNumIterations(solver, &iterations)
    if (job->krylov == CG) {
        HYPRE_PCGSetTwoNorm(solver, 1);
        RUN(PCG);
    } else if (job->krylov == GMRES) {
        HYPRE_GMRESSetKDim(solver, RESTART);
        RUN(GMRES);
    } else {
        RUN(BiCGSTAB);
    }
#undef RUN
    return iterations;
}
