! The Fortran interface of vcycle, over the functions of vcycle.h. Compile this file with your own code, since module
! files do not carry over between compilers. docs/c-and-fortran.md lists the keys.
!
! Arrays may be expressions, or sections such as p(1:nx, 1:ny) of an array with ghost cells. Each subroutine that can
! fail takes an optional status. Without one, a failure stops the program with its message.
module vcycle
  use, intrinsic :: iso_c_binding
  use, intrinsic :: iso_fortran_env, only: error_unit
  implicit none
  private
  public :: vcycle_problem, vcycle_solver, vcycle_message

  integer, parameter, public :: vcycle_ok = 0, vcycle_bad_input = 1, vcycle_not_converged = 2, vcycle_too_large = 3, &
                                vcycle_device_failed = 4, vcycle_internal_error = 5

  type :: vcycle_problem
    type(c_ptr), private :: handle = c_null_ptr
    integer, private :: axes = 0
  contains
    procedure :: create => problem_create
    procedure, private :: set_values, set_text
    generic :: set => set_values, set_text
    procedure :: free => problem_free
  end type

  type :: vcycle_solver
    type(c_ptr), private :: handle = c_null_ptr
  contains
    procedure :: create => solver_create
    procedure :: create_mpi, update, update_values, solve, report, report_text
    procedure :: free => solver_free
  end type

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

  ! Finds the strides of an array from the addresses of its elements.
  type(vcycle_array) function described(values) result(array)
    real(c_double), intent(in), target :: values(..)
    real(c_double), target, save :: nothing = 0
    integer(c_intptr_t) :: bytes
    integer :: step(3), axis
    array%axes = rank(values)
    array%data = c_loc(nothing)
    if (array%axes > 3) return
    array%shape(:array%axes) = shape(values)
    ! The last extent of an assumed-size array is -1, which the library refuses.
    if (any(array%shape(:array%axes) <= 0)) return
    array%data = address(values, [0, 0, 0])
    do axis = 1, array%axes
      step = 0
      if (array%shape(axis) > 1) step(axis) = 1
      bytes = transfer(address(values, step), bytes) - transfer(array%data, bytes)
      array%strides(axis) = bytes / c_sizeof(nothing)
      ! A component of a packed type has no stride in elements, and is refused as not aligned.
      if (mod(bytes, c_sizeof(nothing)) /= 0) then
        array%data = c_null_ptr
        return
      end if
    end do
  end function

  ! The address of the element that lies this many steps from the first along each axis.
  type(c_ptr) function address(values, step)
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

  ! Starts a problem on the box from lower to upper, with this many cells along each of 1 to 3 axes.
  subroutine problem_create(problem, cells, lower, upper, status)
    class(vcycle_problem), intent(inout) :: problem
    integer, intent(in) :: cells(:)
    real(c_double), intent(in) :: lower(:), upper(:)
    integer, intent(out), optional :: status
    call problem%free()
    problem%axes = merge(size(cells), 0, size(lower) == size(cells) .and. size(upper) == size(cells))
    call conclude(c_problem_new(problem%axes, int(cells, c_int64_t), lower, upper, problem%handle), status)
  end subroutine

  ! Sets a key to a number, or to a copy of an array.
  subroutine set_values(problem, key, values, status)
    class(vcycle_problem), intent(inout) :: problem
    character(*), intent(in) :: key
    real(c_double), intent(in), target :: values(..)
    integer, intent(out), optional :: status
    call conclude(c_set_array(problem%handle, trim(key)//c_null_char, described(values)), status)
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

  ! This rank owns the points from first to last along each axis, counting from 1. With mpi_f08, pass comm%mpi_val.
  subroutine create_mpi(solver, problem, comm, first, last, status)
    class(vcycle_solver), intent(inout) :: solver
    type(vcycle_problem), intent(in) :: problem
    integer, intent(in) :: comm, first(:), last(:)
    integer, intent(out), optional :: status
    integer(c_int64_t) :: start(3), count(3)
    call solver%free()
    ! Lists of the wrong length make an empty box, which is refused on every rank.
    start = 0
    count = 0
    if (size(first) == problem%axes .and. size(last) == problem%axes .and. problem%axes <= 3) then
      start(:problem%axes) = first - 1
      count(:problem%axes) = last - first + 1
    end if
    call conclude(c_solver_new_mpi(problem%handle, comm, start, count, solver%handle), status)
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
  subroutine solve(solver, f, u, status)
    class(vcycle_solver), intent(inout) :: solver
    real(c_double), intent(in), target :: f(..)
    real(c_double), intent(inout), target :: u(..)
    integer, intent(out), optional :: status
    call conclude(c_solve(solver%handle, described(f), described(u)), status)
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
end module
