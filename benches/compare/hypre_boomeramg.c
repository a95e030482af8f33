/* Solves with hypre's BoomerAMG under a Krylov method. The one option is the interpolation of an aggressively
 * coarsened first level, or 0 for no such level; hypre_driver.h describes the rest.
 *
 * In place of "a0" and the like, a folder may hold any matrix by rows: "starts" and "columns" in i64, and "values". */

#include <HYPRE.h>
#include <HYPRE_parcsr_ls.h>
#include <stdint.h>

#include "hypre_driver.h"

enum { AGGRESSIVE, OPTIONS };

/* Only unknowns get a row, and each rank has an equal share of the rows. */
typedef struct {
    HYPRE_BigInt first, count;
    /* The row of every unknown on the grid, and the point of each of this rank's rows. */
    HYPRE_BigInt *row_of;
    size_t *point_of;
} Rows;

static Rows number(const Job *job, int step) {
    char *is_unknown = map_file(job, step, "unknown", job->points, 0);
    Rows rows = {.row_of = malloc(job->points * sizeof *rows.row_of)};
    size_t total = 0;
    for (size_t point = 0; point < job->points; point++) {
        rows.row_of[point] = is_unknown[point] ? (HYPRE_BigInt)total++ : -1;
    }
    rows.first = total * job->rank / job->ranks;
    rows.count = total * (job->rank + 1) / job->ranks - rows.first;
    rows.point_of = malloc(rows.count * sizeof *rows.point_of);
    for (size_t point = 0; point < job->points; point++) {
        HYPRE_BigInt local = rows.row_of[point] - rows.first;
        if (local >= 0 && local < rows.count) rows.point_of[local] = point;
    }
    munmap(is_unknown, job->points);
    return rows;
}

/* Makes a matrix of this rank's rows, and frees the arrays. */
static HYPRE_IJMatrix assemble(const Rows *rows, HYPRE_Int *sizes, HYPRE_BigInt *numbers, HYPRE_BigInt *columns,
                               double *values) {
    HYPRE_IJMatrix matrix;
    HYPRE_BigInt last = rows->first + rows->count - 1;
    HYPRE_IJMatrixCreate(MPI_COMM_WORLD, rows->first, last, rows->first, last, &matrix);
    HYPRE_IJMatrixSetObjectType(matrix, HYPRE_PARCSR);
    HYPRE_IJMatrixSetRowSizes(matrix, sizes);
    HYPRE_IJMatrixInitialize(matrix);
    HYPRE_IJMatrixSetValues(matrix, rows->count, sizes, numbers, columns, values);
    HYPRE_IJMatrixAssemble(matrix);
    free(sizes);
    free(numbers);
    free(columns);
    free(values);
    return matrix;
}

/* Loads a matrix that is stored by rows, in which every point is an unknown. */
static HYPRE_IJMatrix load_rows(const Job *job, const Rows *rows, int step) {
    int64_t *starts = map_file(job, step, "starts", 8 * (job->points + 1), 0), total = starts[job->points];
    int64_t *all_columns = map_file(job, step, "columns", 8 * total, 0), *own = starts + rows->first;
    double *all_values = map_file(job, step, "values", 8 * total, 0);
    size_t count = own[rows->count] - own[0];
    HYPRE_Int *sizes = malloc(rows->count * sizeof *sizes);
    HYPRE_BigInt *numbers = malloc(rows->count * sizeof *numbers), *columns = malloc(count * sizeof *columns);
    double *values = malloc(count * sizeof *values);
    for (HYPRE_BigInt row = 0; row < rows->count; row++) {
        sizes[row] = own[row + 1] - own[row];
        numbers[row] = rows->first + row;
    }
    for (size_t entry = 0; entry < count; entry++) {
        columns[entry] = all_columns[own[0] + entry];
        values[entry] = all_values[own[0] + entry];
    }
    munmap(starts, 8 * (job->points + 1));
    munmap(all_columns, 8 * total);
    munmap(all_values, 8 * total);
    return assemble(rows, sizes, numbers, columns, values);
}

static HYPRE_IJMatrix load_matrix(const Job *job, const Rows *rows, int step) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%d/starts", job->folder, step);
    if (access(path, F_OK) == 0) return load_rows(job, rows, step);
    int axes = job->axes, files = 1 + axes * (job->is_symmetric ? 1 : 2);
    double *entries[7];
    for (int entry = 0; entry < files; entry++) entries[entry] = map_entries(job, step, entry);

    HYPRE_Int *sizes = malloc(rows->count * sizeof *sizes);
    HYPRE_BigInt *numbers = malloc(rows->count * sizeof *numbers);
    HYPRE_BigInt *columns = malloc(7 * sizeof *columns * rows->count);
    double *values = malloc(7 * sizeof *values * rows->count);
    size_t next = 0;
    for (HYPRE_BigInt row = 0; row < rows->count; row++) {
        size_t point = rows->point_of[row], stride = 1, begin = next;
        numbers[row] = columns[next] = rows->first + row;
        values[next++] = entries[0][point];
        for (int axis = 0; axis < axes; stride *= job->shape[axis++]) {
            double *lower = entries[1 + axis], weights[2] = {lower[point], 0.0};
            size_t neighbours[2] = {point - stride, point + stride};
            if (neighbours[1] < job->points) {
                weights[1] = job->is_symmetric ? lower[neighbours[1]] : entries[1 + axes + axis][point];
            }
            /* Zeros lead out of the box or into a solid, or downstream in a flow, and would only add work. */
            for (int end = 0; end < 2; end++) {
                if (weights[end] == 0.0) continue;
                columns[next] = rows->row_of[neighbours[end]];
                values[next++] = weights[end];
            }
        }
        sizes[row] = next - begin;
    }
    for (int entry = 0; entry < files; entry++) unmap_array(job, entries[entry]);
    return assemble(rows, sizes, numbers, columns, values);
}

/* Gathers this rank's rows from a file, or gives zeros for the step before the first. */
static HYPRE_IJVector load_vector(const Job *job, const Rows *rows, int step, const char *name) {
    double *values = calloc(rows->count, sizeof *values);
    if (step >= 0) {
        double *grid = map_array(job, step, name, 0);
        for (HYPRE_BigInt row = 0; row < rows->count; row++) values[row] = grid[rows->point_of[row]];
        unmap_array(job, grid);
    }
    HYPRE_IJVector vector;
    HYPRE_IJVectorCreate(MPI_COMM_WORLD, rows->first, rows->first + rows->count - 1, &vector);
    HYPRE_IJVectorSetObjectType(vector, HYPRE_PARCSR);
    HYPRE_IJVectorInitialize(vector);
    HYPRE_IJVectorSetValues(vector, rows->count, NULL, values);
    HYPRE_IJVectorAssemble(vector);
    free(values);
    return vector;
}

static void store_answer(const Job *job, const Rows *rows, int step, HYPRE_IJVector u) {
    double *values = malloc(rows->count * sizeof *values), *grid = map_array(job, step, "u", 1);
    HYPRE_IJVectorGetValues(u, rows->count, NULL, values);
    for (HYPRE_BigInt row = 0; row < rows->count; row++) grid[rows->point_of[row]] = values[row];
    unmap_array(job, grid);
    free(values);
    /* The next step may share out its rows differently, and so read what another rank wrote. */
    MPI_Barrier(MPI_COMM_WORLD);
}

static void solve(const Job *job, HYPRE_IJMatrix matrix, HYPRE_IJVector f, HYPRE_IJVector u) {
    void *objects[3];
    HYPRE_IJMatrixGetObject(matrix, &objects[0]);
    HYPRE_IJVectorGetObject(f, &objects[1]);
    HYPRE_IJVectorGetObject(u, &objects[2]);

    HYPRE_Solver amg, krylov = NULL;
    HYPRE_BoomerAMGCreate(&amg);
    HYPRE_BoomerAMGSetMaxIter(amg, 1);
    HYPRE_BoomerAMGSetTol(amg, 0.0);
    /* Restriction then multiplies by rows, as prolongation does. */
    HYPRE_BoomerAMGSetKeepTranspose(amg, 1);
    if (job->options[AGGRESSIVE]) {
        HYPRE_BoomerAMGSetAggNumLevels(amg, 1);
        HYPRE_BoomerAMGSetAggInterpType(amg, job->options[AGGRESSIVE]);
        /* The other levels keep four entries a row by default, but this one would keep them all. */
        HYPRE_BoomerAMGSetAggPMaxElmts(amg, 4);
    }
    if (job->krylov == CG) HYPRE_ParCSRPCGCreate(MPI_COMM_WORLD, &krylov);
    if (job->krylov == GMRES) HYPRE_ParCSRGMRESCreate(MPI_COMM_WORLD, &krylov);
    if (job->krylov == BICGSTAB) HYPRE_ParCSRBiCGSTABCreate(MPI_COMM_WORLD, &krylov);
    Preconditioner inner = {amg, (HYPRE_PtrToSolverFcn)HYPRE_BoomerAMGSolve,
                            (HYPRE_PtrToSolverFcn)HYPRE_BoomerAMGSetup};

    double started = start_clock(job);
    stop_clock(job, started, run_krylov(job, krylov, inner, objects[0], objects[1], objects[2]));

    if (job->krylov == CG) HYPRE_ParCSRPCGDestroy(krylov);
    if (job->krylov == GMRES) HYPRE_ParCSRGMRESDestroy(krylov);
    if (job->krylov == BICGSTAB) HYPRE_ParCSRBiCGSTABDestroy(krylov);
    HYPRE_BoomerAMGDestroy(amg);
}

int main(int argc, char **argv) {
    Job job = start(argc, argv, OPTIONS);
    if (job.krylov == NONE) MPI_Abort(MPI_COMM_WORLD, 2);
    for (int step = 0; step < job.systems; step++) {
        Rows rows = number(&job, step);
        HYPRE_IJMatrix matrix = load_matrix(&job, &rows, step);
        HYPRE_IJVector f = load_vector(&job, &rows, step, "f"), u = load_vector(&job, &rows, step - 1, "u");
        solve(&job, matrix, f, u);
        store_answer(&job, &rows, step, u);
        HYPRE_IJMatrixDestroy(matrix);
        HYPRE_IJVectorDestroy(f);
        HYPRE_IJVectorDestroy(u);
        free(rows.row_of);
        free(rows.point_of);
    }
    HYPRE_Finalize();
    return MPI_Finalize();
}
