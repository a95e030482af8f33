// The f64 residual, times p.scale: stored in the working precision, and squared for its norm. With
// TERMS it is the size of what cancels in the residual, with SIZE it is u, and nothing is stored.
// An operator fragment gives `is_unknown(index, offset)` and `image(...)`.

fn difference(own: wide, other: wide) -> wide {
    if TERMS {
        return wide_add(wide_abs(own), wide_abs(other));
    }
    return wide_subtract(own, other);
}

fn leaked(leak: wide, own: wide) -> wide {
    let amount = wide_multiply(leak, own);
    if TERMS {
        return wide_abs(amount);
    }
    return amount;
}

// The offsets of a point's two neighbours along an axis. They wrap round; only a ring weights that.
fn along(offset: u32, i: u32, len: u32, stride: u32) -> vec2<u32> {
    let span = (len - 1u) * stride;
    return vec2(select(offset - stride, offset + span, i == 0u), select(offset + stride, offset - span, i + 1u == len));
}

fn term(thread: u32) -> real {
    let run = index_of(thread, p.shape.y, p.runs);
    let start = (run.x * p.shape.y + run.y) * p.shape.z;
    var left = u[along(start + RUN * run.z, RUN * run.z, p.shape.z, 1u).x];
    var own = u[start + RUN * run.z];
    var squares = real(0.0);
    for (var i = 0u; i < RUN; i++) {
        let index = vec3(run.xy, RUN * run.z + i);
        if index.z < p.shape.z {
            let offset = start + index.z;
            let right = u[along(offset, index.z, p.shape.z, 1u).y];
            let is_outermost = (index == vec3(0u)) | (index + 1u == p.shape.xyz);
            let widths = select(vec3(1.0), vec3(0.5), is_outermost & (p.halved_ends.xyz != vec3(0u)));
            var value = own;
            if !SIZE {
                value = difference(f[offset], image(index, offset, widths, left, own, right));
            }
            let scaled = select(real(0.0), narrow(wide_multiply(value, p.scale)), SIZE || is_unknown(index));
            if !TERMS && !SIZE {
                output[point_slot(p.steps, index)] = scaled;
            }
            let density = scaled / real(widths.x * widths.y * widths.z);
            squares += density * density;
            left = own;
            own = right;
        }
    }
    return squares;
}
