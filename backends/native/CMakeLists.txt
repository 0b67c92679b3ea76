cmake_minimum_required(VERSION 3.18...3.30)
project(trring_native LANGUAGES CXX)

option(TRRING_AVX2 "On x86-64, also build for AVX2" ON)
option(TRRING_AVX512 "On x86-64, also build for AVX-512" ON)
option(TRRING_WERROR "Treat warnings as errors" OFF)
option(TRRING_SANITIZE "Build with Clang's AddressSanitizer and UndefinedBehaviorSanitizer" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# The coder's loops are plain ones, which the compiler vectorises.
if(NOT TRRING_SANITIZE)
  set_source_files_properties(
    coding.cpp PROPERTIES COMPILE_OPTIONS "$<$<NOT:$<CONFIG:Debug>>:-O3>;-fno-trapping-math")
endif()

# Each instruction set gets a module of its own. In a shared one, the linker would keep a single
# copy of each inline function, which might be the one that an older processor cannot run.
function(add_kernels name)
  nanobind_add_module(${name} NOMINSIZE NB_SUPPRESS_WARNINGS module.cpp coding.cpp)
  target_compile_definitions(${name} PRIVATE MODULE_NAME=${name})
  # The loops are unrolled by hand, so -O3 would only take longer to compile.
  target_compile_options(${name} PRIVATE ${ARGN} $<$<NOT:$<CONFIG:Debug>>:-O2> -ffp-contract=fast
                                         -fno-math-errno -Wall -Wextra -Wno-psabi)
  target_link_libraries(${name} PRIVATE Threads::Threads)
  if(TRRING_WERROR)
    target_compile_options(${name} PRIVATE -Werror)
  endif()
  if(TRRING_SANITIZE)
    target_compile_options(${name} PRIVATE -O1 -g1 -fno-unroll-loops -fsanitize=address,undefined
                                           -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS)
    target_compile_definitions(${name} PRIVATE TRRING_SANITIZE)
    target_link_options(${name} PRIVATE -fsanitize=address,undefined -shared-libasan)
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION trring_backends)
endfunction()

add_kernels(_baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  if(TRRING_AVX2)
    add_kernels(_avx2 -mavx2 -mfma)
  endif()
  if(TRRING_AVX512)
    add_kernels(_avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw)
  endif()
endif()
