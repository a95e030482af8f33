/* Solves a symmetric 5- or 7-point system with hypre's PFMG, and prints the seconds of its set-up
 * and solve and its iterations. Loading the matrix into hypre is not timed.
 *
 * usage: hypre FOLDER CG RELAX RAP SKIP SWEEPS CONSTANT N0 N1 [N2]
 *
 * FOLDER holds raw f64 arrays with N0 running fastest: "f", and "a0" (the diagonal), "a1", "a2" and
 * "a3" (the entries towards the lower neighbour along each axis). The answer goes to "u". */

#include <HYPRE_struct_ls.h>
#include <fcntl.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static const char *folder;
static size_t first, count;

/* Reads or writes this rank's slab of an array. */
static void transfer(const char *name, double *values, int writes) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", folder, name);
    int file = open(path, writes ? O_WRONLY | O_CREAT : O_RDONLY, 0644);
    ssize_t bytes = count * sizeof *values;
    off_t start = first * sizeof *values;
    if (file < 0 || (writes ? pwrite(file, values, bytes, start) : pread(file, values, bytes, start)) != bytes) {
        perror(path);
        MPI_Abort(MPI_COMM_WORLD, 1);
    }
    close(file);
}

int main(int argc, char **argv) {
    MPI_Init(&argc, &argv);
    HYPRE_Init();
    MPI_Comm world = MPI_COMM_WORLD;
    int rank, ranks, axes = argc - 8;
    MPI_Comm_rank(world, &rank);
    MPI_Comm_size(world, &ranks);
    if (axes < 2 || axes > 3) MPI_Abort(world, 2);
    folder = argv[1];
    int cg = atoi(argv[2]), sweeps = atoi(argv[6]), constant = atoi(argv[7]);

    HYPRE_Int lower[3] = {0}, upper[3] = {0};
    size_t plane = 1, middle = 0;
    for (int axis = 0; axis < axes; axis++) {
        int n = atoi(argv[8 + axis]), is_cut = axis == axes - 1;
        lower[axis] = is_cut ? n * rank / ranks : 0;
        upper[axis] = (is_cut ? n * (rank + 1) / ranks : n) - 1;
        middle += plane * ((upper[axis] - lower[axis]) / 2);
        first = plane * lower[axis];
        count = plane * (upper[axis] - lower[axis] + 1);
        plane = count;
    }
    HYPRE_StructGrid grid;
    HYPRE_StructGridCreate(world, axes, &grid);
    HYPRE_StructGridSetExtents(grid, lower, upper);
    HYPRE_StructGridAssemble(grid);

    HYPRE_StructStencil stencil;
    HYPRE_Int entries[4] = {0, 1, 2, 3};
    HYPRE_StructStencilCreate(axes, axes + 1, &stencil);
    for (int entry = 0; entry <= axes; entry++) {
        HYPRE_Int offset[3] = {-(entry == 1), -(entry == 2), -(entry == 3)};
        HYPRE_StructStencilSetElement(stencil, entry, offset);
    }
    HYPRE_StructMatrix matrix;
    double *values = malloc(count * sizeof *values);
    HYPRE_StructMatrixCreate(world, grid, stencil, &matrix);
    HYPRE_StructMatrixSetSymmetric(matrix, 1);
    /* 1 makes every entry constant, and 2 all but the diagonal. */
    if (constant) HYPRE_StructMatrixSetConstantEntries(matrix, axes + 2 - constant, entries + constant - 1);
    HYPRE_StructMatrixInitialize(matrix);
    for (int entry = 0; entry <= axes; entry++) {
        char name[] = {'a', '0' + entry, 0};
        transfer(name, values, 0);
        if (constant && entry >= constant - 1) {
            HYPRE_StructMatrixSetConstantValues(matrix, 1, entries + entry, values + middle);
        } else {
            HYPRE_StructMatrixSetBoxValues(matrix, lower, upper, 1, entries + entry, values);
        }
    }
    HYPRE_StructMatrixAssemble(matrix);

    HYPRE_StructVector f, u;
    HYPRE_StructVectorCreate(world, grid, &f);
    HYPRE_StructVectorCreate(world, grid, &u);
    HYPRE_StructVectorInitialize(f);
    HYPRE_StructVectorInitialize(u);
    transfer("f", values, 0);
    HYPRE_StructVectorSetBoxValues(f, lower, upper, values);
    HYPRE_StructVectorSetConstantValues(u, 0.0);
    HYPRE_StructVectorAssemble(f);
    HYPRE_StructVectorAssemble(u);

    HYPRE_StructSolver pfmg, pcg;
    HYPRE_StructPFMGCreate(world, &pfmg);
    HYPRE_StructPFMGSetMaxIter(pfmg, cg ? 1 : 100);
    HYPRE_StructPFMGSetTol(pfmg, cg ? 0.0 : 1e-8);
    HYPRE_StructPFMGSetZeroGuess(pfmg);
    HYPRE_StructPFMGSetRelaxType(pfmg, atoi(argv[3]));
    HYPRE_StructPFMGSetRAPType(pfmg, atoi(argv[4]));
    HYPRE_StructPFMGSetSkipRelax(pfmg, atoi(argv[5]));
    HYPRE_StructPFMGSetNumPreRelax(pfmg, sweeps);
    HYPRE_StructPFMGSetNumPostRelax(pfmg, sweeps);
    HYPRE_StructPCGCreate(world, &pcg);
    HYPRE_StructPCGSetMaxIter(pcg, 100);
    HYPRE_StructPCGSetTol(pcg, 1e-8);
    HYPRE_StructPCGSetTwoNorm(pcg, 1);
    HYPRE_StructPCGSetPrecond(pcg, HYPRE_StructPFMGSolve, HYPRE_StructPFMGSetup, pfmg);

    MPI_Barrier(world);
    double started = MPI_Wtime();
    cg ? HYPRE_StructPCGSetup(pcg, matrix, f, u) : HYPRE_StructPFMGSetup(pfmg, matrix, f, u);
    cg ? HYPRE_StructPCGSolve(pcg, matrix, f, u) : HYPRE_StructPFMGSolve(pfmg, matrix, f, u);
    MPI_Barrier(world);
    double seconds = MPI_Wtime() - started;

    HYPRE_Int iterations;
    cg ? HYPRE_StructPCGGetNumIterations(pcg, &iterations) : HYPRE_StructPFMGGetNumIterations(pfmg, &iterations);
    HYPRE_StructVectorGetBoxValues(u, lower, upper, values);
    transfer("u", values, 1);
    if (rank == 0) printf("%f %d\n", seconds, (int)iterations);
    HYPRE_Finalize();
    return MPI_Finalize();
}
