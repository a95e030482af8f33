// Whether a point lies on a bound and its residual does not pull it away. Such points form the active set.
fn is_in_contact(own: real, residual: real, bounds: vec2<real>) -> bool {
    return (own <= bounds.x && residual <= 0.0) || (own >= bounds.y && residual >= 0.0);
}
