# SPDX-License-Identifier: GPL-3.0-or-later
cmake_minimum_required(VERSION 3.18...3.31)
project(gr-epfft LANGUAGES NONE)

option(EPFFT_KERNELS "Build the C++ kernels; without them everything runs on their NumPy twins" ON)
option(EPFFT_WERROR "Treat compiler warnings as errors" OFF)
option(EPFFT_SANITIZE "Build the kernels with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
option(EPFFT_IN_PLACE "Put the built kernels into python/epfft, to run from the checkout" OFF)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "The type of build" FORCE)
endif()

if(PYTHON_EXECUTABLE AND NOT Python_EXECUTABLE) # The spelling of other out-of-tree modules.
  set(Python_EXECUTABLE "${PYTHON_EXECUTABLE}")
endif()
if(NOT Python_EXECUTABLE)
  include(cmake/GnuRadioPython.cmake)
  find_gnuradio_python(Python_EXECUTABLE)
  if(NOT Python_EXECUTABLE)
    message(WARNING "No Python here imports GNU Radio: only the array functions will work. "
                    "Name the right interpreter with -DPython_EXECUTABLE=...")
  endif()
endif()
find_package(Python 3.10 REQUIRED COMPONENTS Interpreter)

if(SKBUILD)
  set(GR_PYTHON_DIR .)
elseif(NOT GR_PYTHON_DIR)
  # A folder under the prefix that the interpreter searches, or else the standard one.
  execute_process(COMMAND "${Python_EXECUTABLE}" -c [[
import os, site, sys
folders = [os.path.relpath(folder, sys.argv[1]) for folder in site.getsitepackages()]
folders.append("lib/python%d.%d/site-packages" % sys.version_info[:2])
print(next(folder for folder in folders if folder.startswith("lib")), end="")
]] "${CMAKE_INSTALL_PREFIX}" OUTPUT_VARIABLE GR_PYTHON_DIR)
endif()
set(package_dir "${GR_PYTHON_DIR}/gnuradio/epfft")

if(EPFFT_KERNELS)
  include(cmake/Kernels.cmake)
endif()
if(TARGET _native)
  message(STATUS "gr-epfft: building the C++ kernels for ${Python_EXECUTABLE}")
elseif(missing)
  list(JOIN missing ", " missing)
  message(NOTICE "gr-epfft: using the slower NumPy twins. The C++ kernels need ${missing}.")
else()
  message(NOTICE "gr-epfft: using the slower NumPy twins, as EPFFT_KERNELS is off.")
endif()
if(EPFFT_IN_PLACE AND NOT TARGET _native)
  file(GLOB stale python/epfft/_native*)
  if(stale)
    file(REMOVE ${stale})
  endif()
endif()

file(GLOB block_files CONFIGURE_DEPENDS grc/*.yml)
install(DIRECTORY python/epfft/ DESTINATION "${package_dir}"
        FILES_MATCHING PATTERN *.py PATTERN py.typed PATTERN __pycache__ EXCLUDE)
install(FILES ${block_files} DESTINATION "${package_dir}/grc") # For `epfft install-grc`.
# These keep their places beside each other, so that the manual's links hold. `epfft doctor` says where.
install(FILES README.md DESTINATION "${package_dir}")
install(DIRECTORY docs examples DESTINATION "${package_dir}" PATTERN __pycache__ EXCLUDE)
install(DIRECTORY python/gnuradio-stubs DESTINATION "${GR_PYTHON_DIR}")
if(NOT SKBUILD)
  install(FILES ${block_files} DESTINATION share/gnuradio/grc/blocks)
  install(DIRECTORY examples/ DESTINATION share/gnuradio/examples/epfft PATTERN __pycache__ EXCLUDE)
  configure_file(cmake/epfft.in epfft @ONLY)
  install(PROGRAMS "${PROJECT_BINARY_DIR}/epfft" DESTINATION bin)
  message(STATUS "gr-epfft: the package goes to ${package_dir} under ${CMAKE_INSTALL_PREFIX}")
endif()
