// Inverts the coarsest level in one workgroup, by Gauss-Jordan elimination with one thread for each column.
//
// Each pivot is the sum of its row sum and its remaining weights, as in the method of Grassmann, Taksar and Heyman (1985).
// Nothing is ever subtracted, so f32 is accurate at any contrast. The last pivot of a floating region is exactly zero, and
// its point gets no correction.

var<workgroup> remaining_row_sums: array<real, DENSE>;

fn at(row: u32, column: u32) -> u32 {
    return p.inverse + row * DENSE + column;
}

@compute @workgroup_size(GROUP)
fn main(@builtin(local_invocation_index) column: u32) {
    let level = level_at(coarsest());
    let size = select(0u, size_of(level), size_of(level) <= DENSE);
    if column < size {
        let id = level.first + column;
        for (var row = 0u; row < size; row++) {
            values[at(row, column)] = 0.0;
        }
        let links = links_of(id);
        for (var entry = links.x; entry < links.y; entry++) {
            let link = link_at(id, entry);
            values[at(link.to - level.first, column)] = link.weight;
        }
        remaining_row_sums[column] = row_sum_of(id);
    }
    for (var pivot = 0u; pivot < size; pivot++) {
        storageBarrier();
        workgroupBarrier();
        var diagonal = remaining_row_sums[pivot];
        for (var row = pivot + 1u; row < size; row++) {
            diagonal += values[at(row, pivot)];
        }
        let reciprocal = select(real(0.0), 1.0 / max(diagonal, 1e-36), diagonal > 0.0);
        var share = reciprocal;
        if column < size && column != pivot {
            share *= values[at(pivot, column)];
            for (var row = 0u; row < size; row++) {
                values[at(row, column)] += values[at(row, pivot)] * share;
            }
            values[at(pivot, column)] = share;
            remaining_row_sums[column] += share * remaining_row_sums[pivot];
        }
        storageBarrier();
        // The matrix is symmetric, so the pivot's column is a copy of its row.
        if column < size {
            values[at(column, pivot)] = share;
        }
    }
}
