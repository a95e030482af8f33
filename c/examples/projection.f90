! A pressure projection in a periodic cube with a light bubble that moves, on slabs of a staggered grid under MPI.
!
! Each step adds a gradient, divided by the density, to a Taylor-Green vortex. The projection must take exactly that
! away again.
!
!     mpifort $(pkg-config --variable=fortran_module vcycle) projection.f90 $(pkg-config --libs vcycle)
!     mpirun -n 3 ./a.out
program projection
  use, intrinsic :: iso_fortran_env, only: dp => real64
  use mpi_f08
  use vcycle
  implicit none

  integer, parameter :: n = 50, steps = 3
  real(dp), parameter :: h = 8 * atan(1.0_dp) / n
  ! The velocity and one over the density lie on the face below each cell, with the axis as their last index.
  real(dp), allocatable :: pressure(:, :, :), source(:, :, :), velocity(:, :, :, :), lightness(:, :, :, :)
  type(vcycle_problem) :: problem
  type(vcycle_solver) :: solver
  integer :: rank, ranks, first, last, step, iterations
  real(dp) :: error

  call mpi_init()
  call mpi_comm_rank(mpi_comm_world, rank)
  call mpi_comm_size(mpi_comm_world, ranks)
  first = n * rank / ranks + 1
  last = n * (rank + 1) / ranks
  allocate (pressure(0:n, 0:n, first - 1:last), source=0.0_dp)
  allocate (velocity(n + 1, n + 1, first:last + 1, 3), lightness(n + 1, n + 1, first:last + 1, 3))

  call problem%create([n, n, n], [0.0_dp, 0.0_dp, 0.0_dp], [n * h, n * h, n * h])
  call problem%set("layout", "cell")
  call problem%set("all.periodic", 0.0_dp)
  call solver%create_mpi(problem, mpi_comm_world%mpi_val, [1, 1, first], [n, n, last])

  do step = 1, steps
    call disturb()
    call problem%set("k_on_faces.x", lightness(1:n, 1:n, first:last, 1))
    call problem%set("k_on_faces.y", lightness(1:n, 1:n, first:last, 2))
    call problem%set("k_on_faces.z", lightness(1:n, 1:n, first:last, 3))
    call solver%update(problem)
    call solver%solve(source, pressure(1:n, 1:n, first:last))
    call fill_ghosts()
    call project()

    iterations = nint(solver%report("iterations"))
    if (rank == 0) print "(a, i0, a, i0, a, es7.1)", "step ", step, ": ", iterations, " iterations, velocity off by ", error
    if (.not. error < 1e-6_dp .or. iterations > 12) error stop 1
  end do
  if (rank == 0) print "(a)", solver%report_text()
  call solver%free()
  call problem%free()
  deallocate (pressure, source, velocity, lightness)
  call mpi_finalize()

contains

  pure function below(cell, axis)
    integer, intent(in) :: cell(3), axis
    integer :: below(3)
    below = cell
    below(axis) = cell(axis) - 1
  end function

  ! The centre of the face below a cell.
  pure function face(cell, axis)
    integer, intent(in) :: cell(3), axis
    real(dp) :: face(3)
    face = h * (modulo(cell - 1, n) + 0.5_dp)
    face(axis) = face(axis) - h / 2
  end function

  pure real(dp) function vortex(x, axis)
    real(dp), intent(in) :: x(3)
    integer, intent(in) :: axis
    real(dp) :: components(3)
    components = [sin(x(1)) * cos(x(2)), -cos(x(1)) * sin(x(2)), 0.0_dp] * cos(x(3))
    vortex = components(axis)
  end function

  pure real(dp) function potential(cell)
    integer, intent(in) :: cell(3)
    potential = sin(h * cell(1) + 2 * h * cell(2)) * cos(h * cell(3) + 0.1_dp * step)
  end function

  subroutine disturb()
    integer :: i, j, k, axis
    do concurrent(i=1:n + 1, j=1:n + 1, k=first:last + 1, axis=1:3)
      lightness(i, j, k, axis) = merge(1.0_dp, 1e-3_dp, norm2(face([i, j, k], axis) - 3 - 0.1_dp * step) < 1.2_dp)
      velocity(i, j, k, axis) = vortex(face([i, j, k], axis), axis) &
                                + lightness(i, j, k, axis) * (potential([i, j, k]) - potential(below([i, j, k], axis))) / h
    end do
    source = (velocity(1:n, 1:n, first:last, 1) - velocity(2:, 1:n, first:last, 1) &
              + velocity(1:n, 1:n, first:last, 2) - velocity(1:n, 2:, first:last, 2) &
              + velocity(1:n, 1:n, first:last, 3) - velocity(1:n, 1:n, first + 1:, 3)) / h
  end subroutine

  subroutine fill_ghosts()
    call mpi_sendrecv(pressure(:, :, last), (n + 1)**2, mpi_double_precision, modulo(rank + 1, ranks), 0, &
                      pressure(:, :, first - 1), (n + 1)**2, mpi_double_precision, modulo(rank - 1, ranks), 0, &
                      mpi_comm_world, mpi_status_ignore)
    pressure(0, :, :) = pressure(n, :, :)
    pressure(:, 0, :) = pressure(:, n, :)
  end subroutine

  ! Subtracts the pressure's gradient, and finds the largest difference from the vortex.
  subroutine project()
    integer :: i, j, k, axis, b(3)
    error = 0
    do axis = 1, 3
      do k = first, last
        do j = 1, n
          do i = 1, n
            b = below([i, j, k], axis)
            velocity(i, j, k, axis) = velocity(i, j, k, axis) &
                                      - lightness(i, j, k, axis) * (pressure(i, j, k) - pressure(b(1), b(2), b(3))) / h
            error = max(error, abs(velocity(i, j, k, axis) - vortex(face([i, j, k], axis), axis)))
          end do
        end do
      end do
    end do
    call mpi_allreduce(mpi_in_place, error, 1, mpi_double_precision, mpi_max, mpi_comm_world)
  end subroutine
end program
