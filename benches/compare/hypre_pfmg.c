/* Solves with hypre's PFMG. The options are RELAX RAP SKIP SWEEPS CONSTANT; hypre_driver.h describes the rest. */

#include <HYPRE_struct_ls.h>

#include "hypre_driver.h"

enum { RELAX, RAP, SKIP, SWEEPS, CONSTANT, OPTIONS };

/* This rank's share of the grid. `first` and `middle` are the offsets in a file of its first and central points. */
typedef struct {
    HYPRE_StructGrid grid;
    HYPRE_Int lower[3], upper[3];
    size_t first, middle;
} Slab;

static Slab cut(const Job *job) {
    Slab slab = {0};
    size_t stride = 1;
    for (int axis = 0; axis < job->axes; axis++) {
        int n = job->shape[axis], is_cut = axis == job->axes - 1;
        slab.lower[axis] = is_cut ? n * job->rank / job->ranks : 0;
        slab.upper[axis] = (is_cut ? n * (job->rank + 1) / job->ranks : n) - 1;
        slab.first += stride * slab.lower[axis];
        slab.middle += stride * ((slab.lower[axis] + slab.upper[axis]) / 2);
        stride *= n;
    }
    HYPRE_StructGridCreate(MPI_COMM_WORLD, job->axes, &slab.grid);
    HYPRE_StructGridSetExtents(slab.grid, slab.lower, slab.upper);
    HYPRE_StructGridAssemble(slab.grid);
    return slab;
}

static HYPRE_StructMatrix load_matrix(const Job *job, Slab *slab, int step) {
    int size = 1 + job->axes * (job->is_symmetric ? 1 : 2), constant = job->options[CONSTANT];
    HYPRE_Int entries[7] = {0, 1, 2, 3, 4, 5, 6};
    HYPRE_StructStencil stencil;
    HYPRE_StructStencilCreate(job->axes, size, &stencil);
    for (int entry = 0; entry < size; entry++) {
        HYPRE_Int offset[3] = {0};
        if (entry > 0) offset[(entry - 1) % job->axes] = entry <= job->axes ? -1 : 1;
        HYPRE_StructStencilSetElement(stencil, entry, offset);
    }
    HYPRE_StructMatrix matrix;
    HYPRE_StructMatrixCreate(MPI_COMM_WORLD, slab->grid, stencil, &matrix);
    HYPRE_StructMatrixSetSymmetric(matrix, job->is_symmetric);
    /* 1 makes every entry constant, and 2 all but the diagonal. */
    if (constant) HYPRE_StructMatrixSetConstantEntries(matrix, size + 1 - constant, entries + constant - 1);
    HYPRE_StructMatrixInitialize(matrix);
    for (int entry = 0; entry < size; entry++) {
        double *values = map_entries(job, step, entry);
        if (constant && entry >= constant - 1) {
            HYPRE_StructMatrixSetConstantValues(matrix, 1, entries + entry, values + slab->middle);
        } else {
            HYPRE_StructMatrixSetBoxValues(matrix, slab->lower, slab->upper, 1, entries + entry, values + slab->first);
        }
        unmap_array(job, values);
    }
    HYPRE_StructMatrixAssemble(matrix);
    HYPRE_StructStencilDestroy(stencil);
    return matrix;
}

static HYPRE_StructVector zeros(const Slab *slab) {
    HYPRE_StructVector vector;
    HYPRE_StructVectorCreate(MPI_COMM_WORLD, slab->grid, &vector);
    HYPRE_StructVectorInitialize(vector);
    HYPRE_StructVectorSetConstantValues(vector, 0.0);
    HYPRE_StructVectorAssemble(vector);
    return vector;
}

static void solve(const Job *job, int step, HYPRE_StructMatrix matrix, HYPRE_StructVector f, HYPRE_StructVector u) {
    HYPRE_StructSolver pfmg, krylov = NULL;
    HYPRE_StructPFMGCreate(MPI_COMM_WORLD, &pfmg);
    HYPRE_StructPFMGSetMaxIter(pfmg, job->krylov ? 1 : MAX_ITERATIONS);
    HYPRE_StructPFMGSetTol(pfmg, job->krylov ? 0.0 : TOLERANCE);
    if (job->krylov || step == 0) HYPRE_StructPFMGSetZeroGuess(pfmg);
    HYPRE_StructPFMGSetRelaxType(pfmg, job->options[RELAX]);
    HYPRE_StructPFMGSetRAPType(pfmg, job->options[RAP]);
    HYPRE_StructPFMGSetSkipRelax(pfmg, job->options[SKIP]);
    HYPRE_StructPFMGSetNumPreRelax(pfmg, job->options[SWEEPS]);
    HYPRE_StructPFMGSetNumPostRelax(pfmg, job->options[SWEEPS]);
    if (job->krylov == CG) HYPRE_StructPCGCreate(MPI_COMM_WORLD, &krylov);
    if (job->krylov == GMRES) HYPRE_StructGMRESCreate(MPI_COMM_WORLD, &krylov);
    if (job->krylov == BICGSTAB) HYPRE_StructBiCGSTABCreate(MPI_COMM_WORLD, &krylov);

    HYPRE_Int iterations;
    double started = start_clock(job);
    if (job->krylov) {
        Preconditioner inner = {pfmg, (HYPRE_PtrToSolverFcn)HYPRE_StructPFMGSolve,
                                (HYPRE_PtrToSolverFcn)HYPRE_StructPFMGSetup};
        iterations = run_krylov(job, krylov, inner, matrix, f, u);
    } else {
        HYPRE_StructPFMGSetup(pfmg, matrix, f, u);
        HYPRE_StructPFMGSolve(pfmg, matrix, f, u);
        HYPRE_StructPFMGGetNumIterations(pfmg, &iterations);
    }
    stop_clock(job, started, iterations);

    if (job->krylov == CG) HYPRE_StructPCGDestroy(krylov);
    if (job->krylov == GMRES) HYPRE_StructGMRESDestroy(krylov);
    if (job->krylov == BICGSTAB) HYPRE_StructBiCGSTABDestroy(krylov);
    HYPRE_StructPFMGDestroy(pfmg);
}

int main(int argc, char **argv) {
    Job job = start(argc, argv, OPTIONS);
    Slab slab = cut(&job);
    HYPRE_StructVector f = zeros(&slab), u = zeros(&slab);
    for (int step = 0; step < job.systems; step++) {
        HYPRE_StructMatrix matrix = load_matrix(&job, &slab, step);
        double *source = map_array(&job, step, "f", 0);
        HYPRE_StructVectorSetBoxValues(f, slab.lower, slab.upper, source + slab.first);
        HYPRE_StructVectorAssemble(f);
        unmap_array(&job, source);

        solve(&job, step, matrix, f, u);

        double *answer = map_array(&job, step, "u", 1);
        HYPRE_StructVectorGetBoxValues(u, slab.lower, slab.upper, answer + slab.first);
        unmap_array(&job, answer);
        HYPRE_StructMatrixDestroy(matrix);
    }
    HYPRE_Finalize();
    return MPI_Finalize();
}
