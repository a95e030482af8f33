! Starts and stops MPI for kinds.f90. This is compiled apart, with the default integers that MPI was built for.
subroutine start_mpi(comm, rank)
  use mpi_f08
  implicit none
  integer, intent(out) :: comm, rank
  call mpi_init()
  call mpi_comm_rank(mpi_comm_world, rank)
  comm = mpi_comm_world%mpi_val
end subroutine

subroutine stop_mpi()
  use mpi_f08
  implicit none
  call mpi_finalize()
end subroutine
