// This compiles only if our declarations agree with NVIDIA's.
#include <cuda.h>
#include <stdint.h>

#include "../standin/application_api.h"

#define TEXT(expanded) #expanded

// cuda.h makes a function's name a macro for its symbol where the two differ.
#define FUNCTION(name, version, parameters)                                                        \
    _Static_assert(__builtin_strcmp(TEXT(name), #name #version) == 0, "symbol of " #name);         \
    _Static_assert(__builtin_types_compatible_p(__typeof__(name), cu_result parameters),           \
                   "type of " #name);
#define CONSTANT(name, value) _Static_assert((uintptr_t)name == (value), "value of " #name);
#define FIELD(ours, theirs, field)                                                                 \
    _Static_assert(offsetof(ours, field) == offsetof(theirs, field) &&                             \
                       sizeof(ours) == sizeof(theirs),                                             \
                   #field);

CU_REQUIRED_FUNCTIONS(FUNCTION)
CU_OPTIONAL_FUNCTIONS(FUNCTION)
CU_APPLICATION_FUNCTIONS(FUNCTION)
CU_CONSTANTS(CONSTANT)
CU_APPLICATION_CONSTANTS(CONSTANT)
FIELD(cu_piece_properties, CUmemAllocationProp, location.id)
FIELD(cu_piece_properties, CUmemAllocationProp, allocFlags.gpuDirectRDMACapable)
FIELD(cu_access, CUmemAccessDesc, flags)

#ifdef MISTAKE
MISTAKE
#endif
