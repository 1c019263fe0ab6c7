# find_package(mcas) gives these targets:
#   mcas::c    the C client, <mcas.h>
#   mcas::cpp  the C++17 client, <mcas.hpp>
#   mcas::ado  <mcas_ado.h>, for plugins, which link with nothing
if(TARGET mcas::c)
  return()
endif()

# The prefix is found from this file's place, so the installed tree can be moved.
get_filename_component(_mcas_prefix "${CMAKE_CURRENT_LIST_DIR}" REALPATH)
get_filename_component(_mcas_prefix "${_mcas_prefix}/../../.." ABSOLUTE)

add_library(mcas::c SHARED IMPORTED)
set_target_properties(mcas::c PROPERTIES
  IMPORTED_LOCATION "${_mcas_prefix}/lib/libmcasclient.so.1"
  IMPORTED_SONAME libmcasclient.so.1
  INTERFACE_INCLUDE_DIRECTORIES "${_mcas_prefix}/include")

add_library(mcas::cpp INTERFACE IMPORTED)
set_target_properties(mcas::cpp PROPERTIES
  INTERFACE_LINK_LIBRARIES mcas::c
  INTERFACE_COMPILE_FEATURES cxx_std_17)

add_library(mcas::ado INTERFACE IMPORTED)
set_target_properties(mcas::ado PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "${_mcas_prefix}/include")

unset(_mcas_prefix)
