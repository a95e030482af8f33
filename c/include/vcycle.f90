! The Fortran interface of vcycle, over the functions of vcycle.h. Compile this file with your own code, since module
! files do not carry over between compilers. docs/c-and-fortran.md lists the keys.
!
! Arrays have single or double precision. They may be expressions, or sections such as p(1:nx, 1:ny) of an array with
! ghost cells. Each subroutine that can fail takes an optional status. Without one, a failure stops the program with its
! message.
module vcycle
  use, intrinsic :: iso_c_binding
  use, intrinsic :: iso_fortran_env, only: error_unit
  implicit none
  private
  public :: vcycle_problem, vcycle_solver, vcycle_probe, vcycle_message

  integer, parameter, public :: vcycle_ok = 0, vcycle_bad_input = 1, vcycle_not_converged = 2, vcycle_too_large = 3, &
                                vcycle_device_failed = 4, vcycle_internal_error = 5

  type :: vcycle_problem
    type(c_ptr), private :: handle = c_null_ptr
    integer(c_int32_t), private :: axes = 0
  contains
    procedure, private :: create_with_doubles, create_with_floats, set_doubles, set_floats, set_text
    generic :: create => create_with_doubles, create_with_floats
    generic :: set => set_doubles, set_floats, set_text
    procedure :: free => problem_free
  end type

  type :: vcycle_solver
    type(c_ptr), private :: handle = c_null_ptr
  contains
    procedure :: create => solver_create
    procedure, private :: create_on_comm, create_on_long_comm, solve_doubles, solve_floats, solve_float_f, solve_float_u
    generic :: create_mpi => create_on_comm, create_on_long_comm
    generic :: solve => solve_doubles, solve_floats, solve_float_f, solve_float_u
    procedure :: update, update_values, capacitance, report, report_text
    procedure :: free => solver_free
  end type

  type :: vcycle_probe
    type(c_ptr), private :: handle = c_null_ptr
  contains
    procedure :: create => probe_create
    procedure :: sample, point_sources
    procedure :: free => probe_free
  end type

  ! This also stands for vcycle_float_array, which differs only in what data points at.
  type, bind(c) :: vcycle_array
    type(c_ptr) :: data = c_null_ptr
    integer(c_int32_t) :: axes = 0
    integer(c_int64_t) :: shape(3) = 0, strides(3) = 0
  end type

  interface
    type(c_ptr) function c_message() bind(c, name="vcycle_message")
      import
    end function
    integer(c_int) function c_problem_new(axes, cells, lower, upper, problem) bind(c, name="vcycle_problem_new")
      import
      integer(c_int32_t), value :: axes
      integer(c_int64_t), intent(in) :: cells(*)
      real(c_double), intent(in) :: lower(*), upper(*)
      type(c_ptr), intent(out) :: problem
    end function
    integer(c_int) function c_set_text(problem, key, text) bind(c, name="vcycle_problem_set_text")
      import
      type(c_ptr), value :: problem
      character(kind=c_char), intent(in) :: key(*), text(*)
    end function
    integer(c_int) function c_set_array(problem, key, array) bind(c, name="vcycle_problem_set_array")
      import
      type(c_ptr), value :: problem
      character(kind=c_char), intent(in) :: key(*)
      type(vcycle_array), intent(in) :: array
    end function
    integer(c_int) function c_set_float_array(problem, key, array) bind(c, name="vcycle_problem_set_float_array")
      import
      type(c_ptr), value :: problem
      character(kind=c_char), intent(in) :: key(*)
      type(vcycle_array), intent(in) :: array
    end function
    subroutine c_problem_free(problem) bind(c, name="vcycle_problem_free")
      import
      type(c_ptr), value :: problem
    end subroutine
    integer(c_int) function c_solver_new(problem, solver) bind(c, name="vcycle_solver_new")
      import
      type(c_ptr), value :: problem
      type(c_ptr), intent(out) :: solver
    end function
    integer(c_int) function c_solver_new_mpi(problem, comm, first, count, solver) bind(c, name="vcycle_solver_new_mpi")
      import
      type(c_ptr), value :: problem
      integer(c_int32_t), value :: comm
      integer(c_int64_t), intent(in) :: first(*), count(*)
      type(c_ptr), intent(out) :: solver
    end function
    integer(c_int) function c_update(solver, problem) bind(c, name="vcycle_solver_update")
      import
      type(c_ptr), value :: solver, problem
    end function
    integer(c_int) function c_update_values(solver, problem) bind(c, name="vcycle_solver_update_values")
      import
      type(c_ptr), value :: solver, problem
    end function
    integer(c_int) function c_solve(solver, f, u) bind(c, name="vcycle_solver_solve")
      import
      type(c_ptr), value :: solver
      type(vcycle_array), intent(in) :: f, u
    end function
    integer(c_int) function c_solve_float(solver, f, u) bind(c, name="vcycle_solver_solve_float")
      import
      type(c_ptr), value :: solver
      type(vcycle_array), intent(in) :: f, u
    end function
    integer(c_int) function c_solve_float_f(solver, f, u) bind(c, name="vcycle_solver_solve_float_f")
      import
      type(c_ptr), value :: solver
      type(vcycle_array), intent(in) :: f, u
    end function
    integer(c_int) function c_solve_float_u(solver, f, u) bind(c, name="vcycle_solver_solve_float_u")
      import
      type(c_ptr), value :: solver
      type(vcycle_array), intent(in) :: f, u
    end function
    integer(c_int) function c_report(solver, key, number) bind(c, name="vcycle_solver_report")
      import
      type(c_ptr), value :: solver
      character(kind=c_char), intent(in) :: key(*)
      real(c_double), intent(inout) :: number
    end function
    integer(c_int) function c_report_text(solver, text) bind(c, name="vcycle_solver_report_text")
      import
      type(c_ptr), value :: solver
      type(c_ptr), intent(inout) :: text
    end function
    subroutine c_solver_free(solver) bind(c, name="vcycle_solver_free")
      import
      type(c_ptr), value :: solver
    end subroutine
    integer(c_int) function c_capacitance(solver, matrix) bind(c, name="vcycle_solver_capacitance")
      import
      type(c_ptr), value :: solver
      type(vcycle_array), intent(in) :: matrix
    end function
    integer(c_int) function c_probe_new(problem, probe) bind(c, name="vcycle_probe_new")
      import
      type(c_ptr), value :: problem
      type(c_ptr), intent(out) :: probe
    end function
    integer(c_int) function c_sample(probe, u, points, values, gradient) bind(c, name="vcycle_probe_sample")
      import
      type(c_ptr), value :: probe
      type(vcycle_array), intent(in) :: u, points, values, gradient
    end function
    integer(c_int) function c_point_sources(probe, points, rates, f) bind(c, name="vcycle_probe_point_sources")
      import
      type(c_ptr), value :: probe
      type(vcycle_array), intent(in) :: points, rates, f
    end function
    subroutine c_probe_free(probe) bind(c, name="vcycle_probe_free")
      import
      type(c_ptr), value :: probe
    end subroutine
    integer(c_size_t) function c_strlen(text) bind(c, name="strlen")
      import
      type(c_ptr), value :: text
    end function
  end interface

contains

  ! Names the cause of the last failure.
  function vcycle_message() result(text)
    character(:), allocatable :: text
    text = from_c(c_message())
  end function

  function from_c(pointer) result(text)
    type(c_ptr), intent(in) :: pointer
    character(:), allocatable :: text
    character(kind=c_char), pointer :: letters(:)
    call c_f_pointer(pointer, letters, [c_strlen(pointer)])
    allocate (character(size(letters)) :: text)
    if (size(letters) > 0) text = transfer(letters, text)
  end function

  subroutine conclude(outcome, status)
    integer(c_int), intent(in) :: outcome
    integer, intent(out), optional :: status
    if (present(status)) then
      status = outcome
    else if (outcome /= vcycle_ok) then
      write (error_unit, "(2a)") "vcycle: ", vcycle_message()
      error stop 1
    end if
  end subroutine

  ! Describes an array, whose strides are found from the addresses of its elements.
  type(vcycle_array) function of_doubles(values) result(array)
    real(c_double), intent(in), target :: values(..)
    integer :: axis
    array = shaped(int(shape(values), c_int64_t))
    if (.not. has_elements(array)) return
    array%data = double_at(values, [0, 0, 0])
    do axis = 1, array%axes
      call set_stride(array, axis, double_at(values, step_along(array, axis)), c_sizeof(0.0_c_double))
    end do
  end function

  type(vcycle_array) function of_floats(values) result(array)
    real(c_float), intent(in), target :: values(..)
    integer :: axis
    array = shaped(int(shape(values), c_int64_t))
    if (.not. has_elements(array)) return
    array%data = float_at(values, [0, 0, 0])
    do axis = 1, array%axes
      call set_stride(array, axis, float_at(values, step_along(array, axis)), c_sizeof(0.0_c_float))
    end do
  end function

  type(vcycle_array) function shaped(extents) result(array)
    integer(c_int64_t), intent(in) :: extents(:)
    array%axes = size(extents, kind=c_int32_t)
    if (array%axes > 3 .or. array%axes == 0) return
    ! A compiler may give an empty section a negative extent. A last one of -1 means an assumed size, which is refused.
    array%shape(:array%axes) = max(extents, 0_c_int64_t)
    if (extents(array%axes) == -1) array%shape(array%axes) = -1
  end function

  logical function has_elements(array)
    type(vcycle_array), intent(in) :: array
    has_elements = array%axes <= 3
    if (has_elements) has_elements = all(array%shape(:array%axes) > 0)
  end function

  ! One step along an axis, if there is room for it.
  function step_along(array, axis) result(step)
    type(vcycle_array), intent(in) :: array
    integer, intent(in) :: axis
    integer :: step(3)
    step = 0
    if (array%shape(axis) > 1) step(axis) = 1
  end function

  subroutine set_stride(array, axis, next, element_bytes)
    type(vcycle_array), intent(inout) :: array
    integer, intent(in) :: axis
    type(c_ptr), intent(in) :: next
    integer(c_size_t), intent(in) :: element_bytes
    integer(c_intptr_t) :: bytes
    if (.not. c_associated(array%data)) return
    bytes = transfer(next, bytes) - transfer(array%data, bytes)
    array%strides(axis) = bytes / element_bytes
    ! A component of a packed type has no stride in elements, and is refused as not aligned.
    if (mod(bytes, element_bytes) /= 0) array%data = c_null_ptr
  end subroutine

  ! The address of the element that lies this many steps from the first along each axis.
  type(c_ptr) function double_at(values, step) result(address)
    real(c_double), intent(in), target :: values(..)
    integer, intent(in) :: step(3)
    address = c_null_ptr
    ! The bounds are asked for in each branch, because those of an expression can differ from what lbound gives outside.
    select rank (values)
    rank (0)
      address = c_loc(values)
    rank (1)
      address = c_loc(values(lbound(values, 1) + step(1)))
    rank (2)
      address = c_loc(values(lbound(values, 1) + step(1), lbound(values, 2) + step(2)))
    rank (3)
      address = c_loc(values(lbound(values, 1) + step(1), lbound(values, 2) + step(2), lbound(values, 3) + step(3)))
    end select
  end function

  type(c_ptr) function float_at(values, step) result(address)
    real(c_float), intent(in), target :: values(..)
    integer, intent(in) :: step(3)
    address = c_null_ptr
    select rank (values)
    rank (0)
      address = c_loc(values)
    rank (1)
      address = c_loc(values(lbound(values, 1) + step(1)))
    rank (2)
      address = c_loc(values(lbound(values, 1) + step(1), lbound(values, 2) + step(2)))
    rank (3)
      address = c_loc(values(lbound(values, 1) + step(1), lbound(values, 2) + step(2), lbound(values, 3) + step(3)))
    end select
  end function

  ! Starts a problem on the box from lower to upper, with this many cells along each of 1 to 3 axes.
  subroutine create_with_doubles(problem, cells, lower, upper, status)
    class(vcycle_problem), intent(inout) :: problem
    integer, intent(in) :: cells(:)
    real(c_double), intent(in) :: lower(:), upper(:)
    integer, intent(out), optional :: status
    call problem%free()
    problem%axes = int(merge(size(cells), 0, size(lower) == size(cells) .and. size(upper) == size(cells)), c_int32_t)
    call conclude(c_problem_new(problem%axes, int(cells, c_int64_t), lower, upper, problem%handle), status)
  end subroutine

  subroutine create_with_floats(problem, cells, lower, upper, status)
    class(vcycle_problem), intent(inout) :: problem
    integer, intent(in) :: cells(:)
    real(c_float), intent(in) :: lower(:), upper(:)
    integer, intent(out), optional :: status
    call create_with_doubles(problem, cells, real(lower, c_double), real(upper, c_double), status)
  end subroutine

  ! Sets a key to a number, or to a copy of an array.
  subroutine set_doubles(problem, key, values, status)
    class(vcycle_problem), intent(inout) :: problem
    character(*), intent(in) :: key
    real(c_double), intent(in), target :: values(..)
    integer, intent(out), optional :: status
    call conclude(c_set_array(problem%handle, trim(key)//c_null_char, of_doubles(values)), status)
  end subroutine

  subroutine set_floats(problem, key, values, status)
    class(vcycle_problem), intent(inout) :: problem
    character(*), intent(in) :: key
    real(c_float), intent(in), target :: values(..)
    integer, intent(out), optional :: status
    call conclude(c_set_float_array(problem%handle, trim(key)//c_null_char, of_floats(values)), status)
  end subroutine

  ! Sets a key to an expression or a word.
  subroutine set_text(problem, key, text, status)
    class(vcycle_problem), intent(inout) :: problem
    character(*), intent(in) :: key, text
    integer, intent(out), optional :: status
    call conclude(c_set_text(problem%handle, trim(key)//c_null_char, trim(text)//c_null_char), status)
  end subroutine

  subroutine problem_free(problem)
    class(vcycle_problem), intent(inout) :: problem
    call c_problem_free(problem%handle)
    problem%handle = c_null_ptr
  end subroutine

  subroutine solver_create(solver, problem, status)
    class(vcycle_solver), intent(inout) :: solver
    type(vcycle_problem), intent(in) :: problem
    integer, intent(out), optional :: status
    call solver%free()
    call conclude(c_solver_new(problem%handle, solver%handle), status)
  end subroutine

  ! This rank owns the points from first to last along each axis, counting from 1, and none if last is below first. With
  ! mpi_f08, pass comm%mpi_val.
  subroutine create_on_comm(solver, problem, comm, first, last, status)
    class(vcycle_solver), intent(inout) :: solver
    type(vcycle_problem), intent(in) :: problem
    integer(c_int32_t), intent(in) :: comm
    integer, intent(in) :: first(:), last(:)
    integer, intent(out), optional :: status
    integer(c_int64_t) :: start(3), count(3)
    call solver%free()
    ! Lists of the wrong length leave negative counts, which are refused on every rank.
    start = 0
    count = -1
    if (size(first) == problem%axes .and. size(last) == problem%axes .and. problem%axes <= 3) then
      count(:problem%axes) = max(last - first + 1, 0)
      if (all(last >= first)) start(:problem%axes) = first - 1
    end if
    call conclude(c_solver_new_mpi(problem%handle, comm, start, count, solver%handle), status)
  end subroutine

  ! Where integers have eight bytes by default, a handle has them or not, depending on how MPI was built.
  subroutine create_on_long_comm(solver, problem, comm, first, last, status)
    class(vcycle_solver), intent(inout) :: solver
    type(vcycle_problem), intent(in) :: problem
    integer(c_int64_t), intent(in) :: comm
    integer, intent(in) :: first(:), last(:)
    integer, intent(out), optional :: status
    call create_on_comm(solver, problem, int(comm, c_int32_t), first, last, status)
  end subroutine

  subroutine update(solver, problem, status)
    class(vcycle_solver), intent(inout) :: solver
    type(vcycle_problem), intent(in) :: problem
    integer, intent(out), optional :: status
    call conclude(c_update(solver%handle, problem%handle), status)
  end subroutine

  subroutine update_values(solver, problem, status)
    class(vcycle_solver), intent(inout) :: solver
    type(vcycle_problem), intent(in) :: problem
    integer, intent(out), optional :: status
    call conclude(c_update_values(solver%handle, problem%handle), status)
  end subroutine

  ! u holds the first guess, and gets the answer. f may be a number.
  subroutine solve_doubles(solver, f, u, status)
    class(vcycle_solver), intent(inout) :: solver
    real(c_double), intent(in), target :: f(..)
    real(c_double), intent(inout), target :: u(..)
    integer, intent(out), optional :: status
    call conclude(c_solve(solver%handle, of_doubles(f), of_doubles(u)), status)
  end subroutine

  subroutine solve_floats(solver, f, u, status)
    class(vcycle_solver), intent(inout) :: solver
    real(c_float), intent(in), target :: f(..)
    real(c_float), intent(inout), target :: u(..)
    integer, intent(out), optional :: status
    call conclude(c_solve_float(solver%handle, of_floats(f), of_floats(u)), status)
  end subroutine

  subroutine solve_float_f(solver, f, u, status)
    class(vcycle_solver), intent(inout) :: solver
    real(c_float), intent(in), target :: f(..)
    real(c_double), intent(inout), target :: u(..)
    integer, intent(out), optional :: status
    call conclude(c_solve_float_f(solver%handle, of_floats(f), of_doubles(u)), status)
  end subroutine

  subroutine solve_float_u(solver, f, u, status)
    class(vcycle_solver), intent(inout) :: solver
    real(c_double), intent(in), target :: f(..)
    real(c_float), intent(inout), target :: u(..)
    integer, intent(out), optional :: status
    call conclude(c_solve_float_u(solver%handle, of_doubles(f), of_floats(u)), status)
  end subroutine

  ! Maxwell's matrix of the Dirichlet and floating bodies, in their order.
  subroutine capacitance(solver, matrix, status)
    class(vcycle_solver), intent(inout) :: solver
    real(c_double), intent(inout), target :: matrix(:, :)
    integer, intent(out), optional :: status
    call conclude(c_capacitance(solver%handle, of_doubles(matrix)), status)
  end subroutine

  ! A number from the report of the last solve, such as "iterations".
  real(c_double) function report(solver, key, status)
    class(vcycle_solver), intent(in) :: solver
    character(*), intent(in) :: key
    integer, intent(out), optional :: status
    report = 0
    call conclude(c_report(solver%handle, trim(key)//c_null_char, report), status)
  end function

  ! That report as text, with its notes. It is empty if there is none.
  function report_text(solver) result(text)
    class(vcycle_solver), intent(in) :: solver
    character(:), allocatable :: text
    type(c_ptr) :: pointer
    text = ""
    pointer = c_null_ptr
    if (c_report_text(solver%handle, pointer) == vcycle_ok) text = from_c(pointer)
  end function

  subroutine solver_free(solver)
    class(vcycle_solver), intent(inout) :: solver
    call c_solver_free(solver%handle)
    solver%handle = c_null_ptr
  end subroutine

  subroutine probe_create(probe, problem, status)
    class(vcycle_probe), intent(inout) :: probe
    type(vcycle_problem), intent(in) :: problem
    integer, intent(out), optional :: status
    call probe%free()
    call conclude(c_probe_new(problem%handle, probe%handle), status)
  end subroutine

  ! Reads the solution u and its gradient at the positions points(i, :).
  subroutine sample(probe, u, points, values, gradient, status)
    class(vcycle_probe), intent(in) :: probe
    real(c_double), intent(in), target :: u(..), points(:, :)
    real(c_double), intent(inout), target :: values(:), gradient(:, :)
    integer, intent(out), optional :: status
    call conclude(c_sample(probe%handle, of_doubles(u), of_doubles(points), of_doubles(values), of_doubles(gradient)), status)
  end subroutine

  ! Writes the field f that holds a source of rates(i) at each position points(i, :).
  subroutine point_sources(probe, points, rates, f, status)
    class(vcycle_probe), intent(in) :: probe
    real(c_double), intent(in), target :: points(:, :), rates(:)
    real(c_double), intent(inout), target :: f(..)
    integer, intent(out), optional :: status
    call conclude(c_point_sources(probe%handle, of_doubles(points), of_doubles(rates), of_doubles(f)), status)
  end subroutine

  subroutine probe_free(probe)
    class(vcycle_probe), intent(inout) :: probe
    call c_probe_free(probe%handle)
    probe%handle = c_null_ptr
  end subroutine
end module
