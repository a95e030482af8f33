// Factors the coarsest level in one workgroup, with a thread for each row, by the elimination of src/multigrid/elimination.rs.
// The result is a unit triangle M and a diagonal D such that the inverse is Mᵀ D⁻¹ M. `factors` gets M as a
// full matrix and then D⁻¹.

// The lower triangle, in the order of the pivots. The columns before the present pivot hold M, and the others hold the
// remaining weights, with the row sums on the diagonal.
var<workgroup> triangle: array<real, DENSE * (DENSE + 1u) / 2u>;
var<workgroup> diagonals: array<real, DENSE>;
var<workgroup> places: array<u32, DENSE>;

fn at(row: u32, column: u32) -> u32 {
    return row * (row + 1u) / 2u + column;
}

fn entry_of(row: u32, column: u32) -> real {
    return select(real(column == row), triangle[at(row, min(row, column))], column < row);
}

@compute @workgroup_size(GROUP)
fn main(@builtin(local_invocation_index) point: u32) {
    let level = level_at(coarsest());
    let size = select(0u, size_of(level), size_of(level) <= DENSE);
    let id = level.first + point;
    var links = vec2(0u);
    if point < size {
        links = links_of(id);
        diagonals[point] = row_sum_of(id);
    }
    for (var entry = links.x; entry < links.y; entry++) {
        diagonals[point] += link_at(id, entry).weight;
    }
    workgroupBarrier();
    // Pivots go by ascending diagonal, so that the point which holds a floating region is its best connected.
    var row = 0u;
    if point < size {
        for (var other = 0u; other < size; other++) {
            row += u32(diagonals[other] < diagonals[point] || (diagonals[other] == diagonals[point] && other < point));
        }
        places[point] = row;
        for (var column = 0u; column < row; column++) {
            triangle[at(row, column)] = 0.0;
        }
        triangle[at(row, row)] = row_sum_of(id);
    }
    workgroupBarrier();
    for (var entry = links.x; entry < links.y; entry++) {
        let link = link_at(id, entry);
        if places[link.to - level.first] < row {
            triangle[at(row, places[link.to - level.first])] = link.weight;
        }
    }
    for (var pivot = 0u; pivot < size; pivot++) {
        workgroupBarrier();
        var diagonal = real(0.0);
        for (var later = pivot; later < size; later++) {
            diagonal += triangle[at(later, pivot)];
        }
        var share = select(real(0.0), 1.0 / max(diagonal, 1e-36), diagonal > 0.0);
        if row > pivot {
            share *= triangle[at(row, pivot)];
            for (var column = 0u; column < row; column++) {
                if column != pivot {
                    triangle[at(row, column)] += share * triangle[at(max(pivot, column), min(pivot, column))];
                }
            }
            triangle[at(row, row)] += share * triangle[at(pivot, pivot)];
        }
        workgroupBarrier();
        if point < size && row >= pivot {
            triangle[at(row, pivot)] = share;
        }
    }
    workgroupBarrier();
    // The last pivot of a floating region is zero, and its row of M sums over the region. Subtracting a share of that row from the
    // region's other rows removes its net source and its mean, both weighted by the diagonals, as the host does.
    var last = row;
    for (var later = row; point < size && later < size; later++) {
        last = select(last, later, triangle[at(later, later)] == 0.0 && entry_of(later, row) > 0.5);
    }
    var sums = vec2<real>();
    for (var other = 0u; point < size && other < size; other++) {
        sums += vec2(entry_of(row, places[other]), entry_of(last, places[other])) * diagonals[other];
    }
    if point < size {
        let share = select(real(0.0), sums.x / max(sums.y, 1e-36), last != row);
        for (var other = 0u; other < size; other++) {
            factors[point * DENSE + other] = entry_of(row, places[other]) - share * entry_of(last, places[other]);
        }
        factors[DENSE * DENSE + point] = triangle[at(row, row)];
    }
}
