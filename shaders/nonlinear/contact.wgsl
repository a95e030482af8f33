// Whether a bound holds a point against its residual.
fn is_in_contact(own: real, residual: real, bounds: vec2<real>) -> bool {
    return (own <= bounds.x && residual <= 0.0) || (own >= bounds.y && residual >= 0.0);
}
