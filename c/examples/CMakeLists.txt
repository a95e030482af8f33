# cmake -S . -B build -DCMAKE_PREFIX_PATH=PREFIX && cmake --build build
cmake_minimum_required(VERSION 3.16)
project(examples C Fortran)
find_package(vcycle 0.1 REQUIRED)
find_package(MPI REQUIRED)

add_executable(projection projection.c)
target_link_libraries(projection vcycle::vcycle m)

add_executable(projection-static projection.c)
target_link_libraries(projection-static vcycle::static m)

add_executable(channel channel.c)
target_link_libraries(channel vcycle::vcycle MPI::MPI_C m)

add_executable(projection-fortran projection.f90)
target_link_libraries(projection-fortran vcycle::vcycle MPI::MPI_Fortran)
