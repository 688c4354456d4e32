# SPDX-License-Identifier: GPL-3.0-or-later
# Builds gnuradio.epfft._native, or leaves in `missing` what it would need.

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  unset(CMAKE_CXX_COMPILER CACHE) # Look again next time.
  set(missing "a C++ compiler (g++)")
  return()
endif()
enable_language(CXX)

find_package(Python COMPONENTS Interpreter Development.Module)
if(Python_Development.Module_FOUND)
  execute_process(COMMAND "${Python_EXECUTABLE}" -m pybind11 --cmakedir OUTPUT_VARIABLE pybind11_hint
                  OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  # Arrays of NumPy 2 are misread by pybind11 before 2.12.
  execute_process(COMMAND "${Python_EXECUTABLE}" -c
                  "import numpy; print('2.9' if numpy.__version__.startswith('1.') else '2.12', end='')"
                  OUTPUT_VARIABLE pybind11_least ERROR_QUIET)
  find_package(pybind11 ${pybind11_least} CONFIG QUIET HINTS "${pybind11_hint}")
  if(NOT pybind11_FOUND)
    list(APPEND missing "pybind11 ${pybind11_least} (pybind11-dev)")
  endif()
else()
  list(APPEND missing "the Python headers (python3-dev)")
endif()

find_path(HWY_INCLUDE_DIR hwy/highway.h)
find_library(HWY_LIBRARY hwy)
if(NOT HWY_INCLUDE_DIR OR NOT HWY_LIBRARY)
  list(APPEND missing "Highway (libhwy-dev)")
endif()

find_path(FFTW_INCLUDE_DIR fftw3.h)
foreach(name fftw3_threads fftw3f_threads fftw3 fftw3f)
  find_library(${name}_LIBRARY ${name})
  list(APPEND fftw_libraries "${${name}_LIBRARY}")
endforeach()
if(NOT FFTW_INCLUDE_DIR OR fftw_libraries MATCHES NOTFOUND)
  list(APPEND missing "FFTW 3 in both precisions, with threads (libfftw3-dev)")
endif()

file(GLOB kernel_sources CONFIGURE_DEPENDS lib/*.cc)
file(GLOB binding_sources CONFIGURE_DEPENDS lib/bindings/*.cc)
if(missing)
  return()
endif()

find_program(CCACHE ccache)
if(CCACHE AND NOT CMAKE_CXX_COMPILER_LAUNCHER)
  set(CMAKE_CXX_COMPILER_LAUNCHER "${CMAKE_COMMAND}" -E env "CCACHE_BASEDIR=${PROJECT_SOURCE_DIR}" "${CCACHE}")
endif()
if(EPFFT_IN_PLACE)
  list(PREPEND CMAKE_CXX_COMPILER_LAUNCHER sh "${PROJECT_SOURCE_DIR}/cmake/keep_warnings.sh")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_INSTALL_RPATH_USE_LINK_PATH ON)
find_package(Threads REQUIRED)

# The kernels see no Python, so their objects serve every interpreter.
add_library(kernels OBJECT ${kernel_sources})
target_include_directories(kernels PUBLIC include lib .)
target_include_directories(kernels SYSTEM PUBLIC "${HWY_INCLUDE_DIR}" "${FFTW_INCLUDE_DIR}")
target_link_libraries(kernels PUBLIC "${HWY_LIBRARY}" ${fftw_libraries} Threads::Threads)
if(NOT MSVC)
  target_compile_options(kernels PUBLIC -Wall -Wextra -Wno-psabi -fno-math-errno -ffp-contract=fast
                         $<$<BOOL:${EPFFT_WERROR}>:-Werror>)
endif()
if(EPFFT_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_compile_options(kernels PUBLIC ${sanitizers} -O0 -g1) # Optimizing the checks takes far longer.
  target_link_options(kernels PUBLIC ${sanitizers})
endif()

Python_add_library(_native MODULE WITH_SOABI ${binding_sources})
target_link_libraries(_native PRIVATE kernels pybind11::headers)
# Most of a binding's build time is pybind11's, so they are compiled in two lots. Their names must not clash.
list(LENGTH binding_sources lot)
math(EXPR lot "(${lot} + 1) / 2")
set_target_properties(_native PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE ${lot})
if(EPFFT_IN_PLACE)
  set_target_properties(_native PROPERTIES LIBRARY_OUTPUT_DIRECTORY "${PROJECT_SOURCE_DIR}/python/epfft")
endif()
install(TARGETS _native LIBRARY DESTINATION "${package_dir}")
