! Arrays of either precision, in any mixture, with default integers of either size. With an argument, it runs on ranks.
program kinds
  use, intrinsic :: iso_fortran_env, only: int32, int64, real32, real64
  use vcycle
  implicit none
  integer, parameter :: nx = 12, ny = 5
  type(vcycle_problem) :: problem
  type(vcycle_solver) :: solver
  real(real32) :: rho(nx + 1, ny), single(0:nx + 2, ny)
  real(real64) :: exact(nx + 1, ny), double(nx + 1, ny)
  integer :: i, status
  interface
    subroutine start_mpi(comm, rank)
      import
      integer(int32), intent(out) :: comm, rank
    end subroutine
    subroutine stop_mpi()
    end subroutine
  end interface

  ! With f = 1 and k = 1/2, u = x (1 - x) at the faces of a staggered grid.
  exact = spread([(i * (nx - i), i=0, nx)] / real(nx**2, real64), 2, ny)
  rho = 2
  call problem%create([nx, ny - 1], [0.0, 0.0], [1.0, 1.0])
  call problem%set("y.neumann", 0.0)
  call problem%set("tolerance", 1e-11)
  call problem%set("k", 1 / rho)
  if (command_argument_count() > 0) then
    call on_ranks()
  else
    call alone()
  end if
  call problem%free()

contains

  subroutine require(what, holds)
    character(*), intent(in) :: what
    logical, intent(in) :: holds
    if (.not. holds) error stop "wrong for "//what
  end subroutine

  subroutine alone()
    call solver%create(problem, status)
    call require("the status", status == vcycle_ok)
    single = -1
    call solver%solve(rho / 2, single(nx + 1:1:-1, :))
    call require("floats", all(abs(single(nx + 1:1:-1, :) - exact) < 2e-8) .and. count(single < 0) == 2 * ny)
    single(1:nx + 1, :) = 2
    call solver%solve(single(1:nx + 1, :), single(1:nx + 1, :))
    call require("floats in place", all(abs(single(1:nx + 1, :) - 2 * exact) < 4e-8))
    call solver%solve(3.0_real64, single(1:nx + 1, :))
    call require("a double source", all(abs(single(1:nx + 1, :) - 3 * exact) < 6e-8))
    call solver%solve(1e45_real64, single(1:nx + 1, :), status)
    call require("an overflow", status == vcycle_bad_input .and. all(single < 1))
    call require("its message", index(vcycle_message(), "too large for a float") > 0)
    double = 0
    call solver%solve(rho, double)
    call require("a double answer", all(abs(double - 2 * exact) < 1e-10_real64))
    call solver%free()
  end subroutine

  ! Rank 1 owns every point, and the others none.
  subroutine on_ranks()
    integer(int32) :: comm, rank
    integer :: last
    call start_mpi(comm, rank)
    last = merge(nx + 1, -3, rank == 1)
    call solver%create_mpi(problem, comm, [1], [last], status)
    call require("a short list", status == vcycle_bad_input)
    call solver%create_mpi(problem, int(comm, int64), [1, 1], [last, ny])
    single = 0
    call solver%solve(1.0, single(1:last, :))
    call require("an empty box", all(abs(single(1:last, :) - exact(1:last, :)) < 2e-8))
    call require("its report", nint(solver%report("unknowns")) == (nx - 1) * ny)
    call solver%solve(1e45_real64, single(1:last, :), status)
    call require("an overflow on one rank", index(vcycle_message(), "on rank 1, the answer is too large") > 0)
    call solver%free()
    call stop_mpi()
  end subroutine
end program
