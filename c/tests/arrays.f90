! Every way in which Fortran can pass an array must give the answer that a plain variable gives.
program arrays
  use vcycle
  implicit none
  integer, parameter :: nx = 5, ny = 4, nz = 3
  integer :: i, status
  real(8), parameter :: table(nx, ny) = reshape([(1d0 + mod(7 * i, 11), i=1, nx * ny)], [nx, ny])
  type :: cell
    integer :: label
    real(8) :: value, other
  end type
  type(vcycle_problem) :: problem
  type(vcycle_solver) :: solver
  real(8) :: right(nx, ny), u(nx, ny), plain(nx, ny), flipped(ny, nx), shifted(-2:nx - 3, 0:ny - 1)
  real(8), target :: ghosts(0:nx + 1, 0:ny + 1), sparse(2 * nx, 3 * ny), flat(nx * ny), slab(2, nx, ny)
  real(8), allocatable :: heap(:, :)
  real(8), pointer :: view(:, :)
  type(cell), target :: cells(nx, ny)
  complex(8) :: pairs(nx, ny)

  plain = table
  call problem%create([nx, ny], [0d0, 0d0], [1d0, 1d0])
  call problem%set("layout", "cell")
  call problem%set("tolerance", 1d-12)
  call problem%set("k", plain)
  call solver%create(problem)
  right = 0
  call solver%solve(plain, right)
  call require("the plain answer", minval(right) > 0)

  flipped = transpose(table)
  shifted = table
  allocate (heap(-7:nx - 8, 3:ny + 2), source=table)
  ghosts = -1
  ghosts(1:nx, 1:ny) = table
  sparse = -1
  sparse(2 * nx:2:-2, ::3) = table
  flat = reshape(table, [nx * ny])
  slab = -1
  slab(2, :, :) = table
  cells = cell(0, 0, -1)
  cells%value = table
  pairs = cmplx(table, -1, 8)

  ! Each form is written out in the calls, since passing it through a procedure of ours would change its descriptor.
  call problem%set("k", table)
  call restart()
  call solver%solve(table, u)
  call compare("a named constant", u)
  call problem%set("k", 1 / (1 / plain))
  call restart()
  call solver%solve(1 / (1 / plain), u)
  call compare("an expression", u)
  call problem%set("k", (plain))
  call restart()
  call solver%solve((plain), u)
  call compare("parentheses", u)
  call problem%set("k", 2 * heap - heap)
  call restart()
  call solver%solve(2 * heap - heap, u)
  call compare("an expression of an allocatable", u)
  call problem%set("k", real(real(heap, 4), 8))
  call restart()
  call solver%solve(real(real(heap, 4), 8), u)
  call compare("a conversion", u)
  call problem%set("k", ghosts(1:nx, 1:ny) + 0)
  call restart()
  call solver%solve(ghosts(1:nx, 1:ny) + 0, u)
  call compare("an expression of a section", u)
  call problem%set("k", transpose(flipped))
  call restart()
  call solver%solve(transpose(flipped), u)
  call compare("a transpose", u)
  call problem%set("k", reshape(flat, [nx, ny]))
  call restart()
  call solver%solve(reshape(flat, [nx, ny]), u)
  call compare("a reshaped array", u)
  call problem%set("k", cshift(cshift(plain, 2), -2))
  call restart()
  call solver%solve(cshift(cshift(plain, 2), -2), u)
  call compare("a shifted array", u)
  call problem%set("k", copied())
  call restart()
  call solver%solve(copied(), u)
  call compare("a function's result", u)
  call problem%set("k", shifted)
  call restart()
  call solver%solve(shifted, u)
  call compare("other lower bounds", u)
  call problem%set("k", heap)
  call restart()
  call solver%solve(heap, u)
  call compare("an allocatable", u)
  call problem%set("k", ghosts(1:nx, 1:ny))
  call restart()
  call solver%solve(ghosts(1:nx, 1:ny), u)
  call compare("a section", u)
  call problem%set("k", sparse(2 * nx:2:-2, ::3))
  call restart()
  call solver%solve(sparse(2 * nx:2:-2, ::3), u)
  call compare("a strided and reversed section", u)
  call problem%set("k", slab(2, :, :))
  call restart()
  call solver%solve(slab(2, :, :), u)
  call compare("a slice", u)
  call problem%set("k", ghosts([(i, i=1, nx)], 1:ny))
  call restart()
  call solver%solve(ghosts([(i, i=1, nx)], 1:ny), u)
  call compare("a vector subscript", u)
  call problem%set("k", cells%value)
  call restart()
  call solver%solve(cells%value, u)
  call compare("a component", u)
  call problem%set("k", real(pairs))
  call restart()
  call solver%solve(real(pairs), u)
  call compare("a real part", u)
  call problem%set("k", pairs%re)
  call restart()
  call solver%solve(pairs%re, u)
  call compare("a complex part", u)
  view(0:nx - 1, 5:ny + 4) => flat
  call problem%set("k", view)
  call restart()
  call solver%solve(view, u)
  call compare("a remapped pointer", u)
  view => sparse(2 * nx:2:-2, ::3)
  call problem%set("k", view)
  call restart()
  call solver%solve(view, u)
  call compare("a pointer to a section", u)
  view => cells%value
  call problem%set("k", view)
  call restart()
  call solver%solve(view, u)
  call compare("a pointer to a component", u)
  associate (alias => 1 * heap)
    call problem%set("k", alias)
    call restart()
    call solver%solve(alias, u)
  end associate
  call compare("an associate name", u)
  call through_dummies(sparse(2 * nx:2:-2, ::3), plain, plain)

  call answers_in_place()
  call one_axis_and_none()
  call three_axes()
  call problem%free()
  call solver%free()
  deallocate (heap)

contains

  subroutine require(what, holds)
    character(*), intent(in) :: what
    logical, intent(in) :: holds
    if (.not. holds) error stop "wrong for "//what
  end subroutine

  subroutine restart()
    call solver%update(problem)
    u = 0
  end subroutine

  subroutine compare(what, found)
    character(*), intent(in) :: what
    real(8), intent(in) :: found(:, :)
    call require(what, all(abs(found - right) < 1d-9))
  end subroutine

  function copied() result(copy)
    real(8), allocatable :: copy(:, :)
    allocate (copy(0:nx - 1, 4:ny + 3), source=table)
  end function

  subroutine through_dummies(assumed_shape, explicit_shape, assumed_size)
    real(8), intent(in) :: assumed_shape(0:, -1:), explicit_shape(2:nx + 1, ny), assumed_size(nx, *)
    call problem%set("k", assumed_shape)
    call restart()
    call solver%solve(explicit_shape, u)
    call compare("dummy arguments", u)
    call problem%set("k", assumed_size(:, :ny))
    call restart()
    call solver%solve(assumed_shape + 0, u)
    call compare("a section of an assumed-size array", u)
    call through_assumed_rank(assumed_size)
  end subroutine

  ! The compiler itself refuses a whole assumed-size array, unless it comes by way of an assumed rank.
  subroutine through_assumed_rank(assumed_size)
    real(8), intent(in) :: assumed_size(..)
    call solver%solve(assumed_size, u, status)
    call require("an assumed-size array", status == vcycle_bad_input)
    call require("its message", index(vcycle_message(), "cannot have the shape") > 0)
  end subroutine

  ! The answer must reach the caller's own elements, and no others.
  subroutine answers_in_place()
    call solver%solve(plain, heap)
    call compare("u in an allocatable", heap)
    call solver%solve(ghosts(1:nx, 1:ny), ghosts(1:nx, 1:ny))
    call compare("u in place of f", ghosts(1:nx, 1:ny))
    call require("ghost cells", count(ghosts < 0) == size(ghosts) - nx * ny)
    call solver%solve(plain, sparse(2 * nx:2:-2, ::3))
    call compare("u in a reversed section", sparse(2 * nx:2:-2, ::3))
    call require("the gaps of a section", count(sparse < 0) == size(sparse) - nx * ny)
    call solver%solve(plain, cells%value)
    call compare("u in a component", cells%value)
    cells%value = 0
    view => cells%value
    call solver%solve(plain, view)
    call compare("u in a pointer to a component", cells%value)
    call require("the other components", all(cells%other < 0) .and. all(cells%label == 0))
    call solver%solve(plain(:, 2:1), u, status)
    call require("an empty array", status == vcycle_bad_input)
  end subroutine

  ! With f = 2 and these edges, u = x (1 - x) at the vertices.
  subroutine one_axis_and_none()
    real(8) :: x(0:4), line(5)
    x = [0d0, 1d0, 3d0, 6d0, 8d0] / 8
    call problem%create([4], [0d0], [1d0])
    call problem%set("x_edges", [0d0, 1d0, 3d0, 6d0, 8d0] / 8)
    call problem%set("k", 4 * x(1) + 0.5d0)
    call solver%create(problem)
    line = 0
    call solver%solve(0 * x + 2, line(5:1:-1))
    call require("one axis", all(abs(line(5:1:-1) - x * (1 - x)) < 1d-9))
  end subroutine

  subroutine three_axes()
    real(8) :: rho(0:nx - 1, ny, -nz:-1), k(nx, ny, nz), expected(nx, ny, nz), found(nx, ny, nz), inflow(ny, nz)
    rho = reshape([(1d0 + mod(5 * i, 13), i=1, nx * ny * nz)], [nx, ny, nz])
    k = 1 / rho
    inflow = 2 * rho(1, :, :)
    expected = 0
    found = 0
    call problem%create([nx, ny, nz], [0d0, 0d0, 0d0], [1d0, 1d0, 1d0])
    call problem%set("layout", "cell")
    call problem%set("k", k)
    call problem%set("x_lower.neumann", inflow)
    call solver%create(problem)
    call solver%solve(k, expected)
    call problem%set("k", 1 / rho)
    call problem%set("x_lower.neumann", 2 * rho(1, :, :))
    call solver%update(problem)
    call solver%solve(1 / rho, found)
    call require("three axes", minval(expected) > 0 .and. all(abs(found - expected) < 1d-6))
  end subroutine
end program
