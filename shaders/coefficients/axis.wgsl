// Assembles the faces across p.axis from the caller's k, which is given at the points or ON_FACES. `exact` gets the weights
// in f64 if it is on the faces, and otherwise k itself. The reduction counts the values that are out of range, and finds the
// extremes of the others.
//
// A point at a side or next to a fixed one has an entry in `boundary_terms`, for what those add to its source. From p.leaks on
// that array has what they add to its row sum. `volumes` is zero at the fixed points, whose boundary term is their value.
//
// `sides` has four values for each outermost point of a side, from p.sides[end] on. They are the two parts of its resistance,
// alpha and the value (see `System::side_laws`).

// k between a point and its face towards one end, which is the nearest given value.
fn k_towards(index: vec3<u32>, end: u32) -> float64 {
    if !ON_FACES {
        return fetch(index);
    }
    // A cell grid has a face on the lower side too.
    let after = index[p.axis] + end + p.has_side_faces;
    let face = select(clamp(after, 1u, p.faces) - 1u, (after + p.faces - 1u) % p.faces, p.periodic[p.axis] != 0u);
    return fetch(moved(index, p.axis, face));
}

fn side_entry(index: vec3<u32>, end: u32) -> u32 {
    let on_side = moved(index, p.axis, 0u);
    let shape = moved(p.shape.xyz, p.axis, 1u);
    return p.sides[end] + 4u * ((on_side.x * shape.y + on_side.y) * shape.z + on_side.z);
}

fn term(point: u32) -> quad {
    let index = index_of(point, p.shape.y, p.shape.z);
    let entry = entry_of(point);
    let is_fixed = f64_is_zero(volumes[entry]);
    var leak = float64();
    var inflow = float64();
    if p.is_first == 0u {
        leak = boundary_terms[p.leaks + entry];
        inflow = boundary_terms[entry];
    }
    var survey = quad(0.0);
    var upper = float64();
    for (var end = u32(entry == 0u); end < p.ends; end++) {
        let own = k_towards(index, end);
        let is_inner = has_neighbour(index, p.axis, end);
        if !(ON_FACES && f64_is_zero(own)) && select(end == 1u && p.is_first != 0u, end == 1u || !is_inner, ON_FACES) {
            let fault = select(real(1.0), real(0.0), lies_within(own, LEAST, GREATEST));
            survey = merged(survey, quad(fault, 0.0, narrow(own), 1.0 / max(narrow(own), real(LEAST))));
        }
        // The flow into the point is `gain·(value − share·u)`.
        var gain = float64();
        var share = f64_of(1.0);
        var value = float64();
        if !is_inner {
            let side = side_entry(index, end);
            // Where the first part of the resistance is zero, k cancels, and so may be zero too.
            let k = select(own, f64_of(1.0), f64_is_zero(sides[side]));
            let resistance = f64_add(sides[side], f64_multiply(sides[side + 1u], k));
            if !f64_is_zero(resistance) {
                gain = f64_multiply(k, reciprocal(resistance));
            }
            share = sides[side + 2u];
            value = sides[side + 3u];
        } else if p.shape[p.axis] > 1u {
            let other = neighbour(index, p.axis, end);
            var k_on_face = own;
            if !ON_FACES {
                k_on_face = harmonic_mean(own, fetch(other));
            }
            gain = face_weight(index, p.axis, k_on_face);
            let beyond = entry_of(point_at(other));
            if f64_is_zero(volumes[beyond]) {
                value = boundary_terms[beyond];
            } else {
                share = float64();
                if end == 1u && !is_fixed {
                    upper = gain;
                }
            }
            if is_outermost(index, p.axis, end) {
                value = f64_add(value, select(p.lower_jump, p.upper_jump, end == 1u));
            }
        }
        if entry != 0u {
            leak = f64_add(leak, f64_multiply(gain, share));
            inflow = f64_add(inflow, f64_multiply(gain, value));
        }
    }
    if entry != 0u && !is_fixed {
        boundary_terms[p.leaks + entry] = leak;
        boundary_terms[entry] = inflow;
    }
    if p.shape[p.axis] > 1u {
        packed[point_slot(p.steps, index)] = narrow(f64_multiply(upper, p.inverse_scale));
        if ON_FACES {
            exact[point] = upper;
        }
    }
    if !ON_FACES && p.is_first != 0u {
        exact[point] = select(fetch(index), float64(), is_fixed);
    }
    return survey;
}
