//! Along which axes the conducting voxels of a sample form a path. A solve could only show that a flow is small.

/// `k` is in row-major order. In a periodic sample a path must wind round the box, and in any other join opposite faces.
pub(super) fn spanning_axes(k: &[f64], shape: [usize; 3], is_periodic: bool) -> [bool; 3] {
    const UNSEEN: [i16; 3] = [i16::MIN; 3];
    let strides = [shape[1] * shape[2], shape[2], 1];
    // A flood fill gives each voxel the number of periods by which it lies from its region's first along each axis.
    let (mut periods, mut front, mut spans) = (vec![UNSEEN; k.len()], Vec::new(), [false; 3]);
    for seed in 0..k.len() {
        if k[seed] == 0.0 || periods[seed] != UNSEEN {
            continue;
        }
        let mut touches = [[false; 2]; 3];
        periods[seed] = [0; 3];
        front.push((seed, [seed / strides[0], seed / strides[1] % shape[1], seed % shape[2]].map(|i| i as u32)));
        while let Some((at, index)) = front.pop() {
            for (axis, end) in [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 1)] {
                let (i, last, mut next_periods, mut next_index) =
                    (index[axis] as usize, shape[axis] - 1, periods[at], index);
                let is_outermost = i == end * last;
                touches[axis][end] |= is_outermost;
                let next_i = if is_outermost { last - i } else { i + 2 * end - 1 };
                let next = at - i * strides[axis] + next_i * strides[axis];
                if (is_outermost && !is_periodic) || k[next] == 0.0 {
                    continue;
                }
                next_index[axis] = next_i as u32;
                next_periods[axis] = next_periods[axis].wrapping_add(i16::from(is_outermost) * [-1, 1][end]);
                if periods[next] == UNSEEN {
                    periods[next] = next_periods;
                    front.push((next, next_index));
                } else if is_periodic {
                    (0..3).for_each(|axis| spans[axis] |= periods[next][axis] != next_periods[axis]);
                }
            }
            if spans == [true; 3] || (!is_periodic && touches == [[true; 2]; 3]) {
                return [true; 3];
            }
        }
        (0..3).for_each(|axis| spans[axis] |= !is_periodic && touches[axis] == [true; 2]);
    }
    spans
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_between_opposite_faces_need_not_join_up_with_itself() {
        let staircase = [1.0, 1.0, 0.0, 0.0, 0.0, 1.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0];
        assert_eq!(spanning_axes(&staircase, [1, 3, 4], false), [true, false, true]);
        assert_eq!(spanning_axes(&staircase, [1, 3, 4], true), [true, false, false]);
    }
}
