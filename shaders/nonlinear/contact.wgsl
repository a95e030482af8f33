// Whether a bound holds a point against its residual.
fn is_held(own: real, residual: real, room: vec2<real>) -> bool {
    return (own <= room.x && residual <= 0.0) || (own >= room.y && residual >= 0.0);
}
