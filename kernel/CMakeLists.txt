cmake_minimum_required(VERSION 3.18)
project(gridmargin_kernel LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "from importlib.metadata import distribution; print(distribution('cmeel-eigen').locate_file('cmeel.prefix/include/eigen3'))"
  OUTPUT_VARIABLE EIGEN_INCLUDE OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

# The ordering is integer work, so one copy of it serves every instruction set.
add_library(ordering OBJECT src/ordering.cpp)
target_include_directories(ordering SYSTEM PRIVATE "${EIGEN_INCLUDE}")
set_target_properties(ordering PROPERTIES CXX_VISIBILITY_PRESET hidden)

# Each instruction set gets a whole extension module of its own. The linker then cannot hand a
# processor an inline function that was compiled for a better one.
function(add_kernel isa)
  nanobind_add_module(_${isa} NOMINSIZE NB_SUPPRESS_WARNINGS src/bindings.cpp $<TARGET_OBJECTS:ordering>)
  target_compile_definitions(_${isa} PRIVATE GRIDMARGIN_ISA=${isa} GRIDMARGIN_MODULE=_${isa})
  target_compile_options(_${isa} PRIVATE -Wall -Wextra -Wno-psabi -fno-math-errno
                         $<$<CXX_COMPILER_ID:GNU>:-fcx-limited-range> ${ARGN})
  install(TARGETS _${isa} LIBRARY DESTINATION gridmargin/kernel)
endfunction()

add_kernel(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  # GCC would copy a block in two halves, and the load of the whole would then stall: up to five times slower.
  include(CheckCXXCompilerFlag)
  check_cxx_compiler_flag(-mmove-max=256 HAS_MOVE_MAX)
  if(HAS_MOVE_MAX)
    set(WHOLE_256 -mmove-max=256 -mstore-max=256)
    set(WHOLE_512 -mmove-max=512 -mstore-max=512)
  endif()
  add_kernel(avx2 -mavx2 -mfma ${WHOLE_256})
  add_kernel(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl ${WHOLE_512})
endif()
