// The part of the CUDA driver API that only tests use, in the role of an application. The lists
// have the form of those in cuda_api.h, and are held against cuda.h too.
#ifndef MCAS_APPLICATION_API_H
#define MCAS_APPLICATION_API_H

#include "../cuda_api.h"

typedef unsigned long long cu_piece;
struct CUmemAllocationProp_st;
struct CUmemAccessDesc_st;

typedef struct {
    unsigned type;
    int id;
} cu_location;

typedef struct {
    unsigned type, requestedHandleTypes;
    cu_location location;
    void *win32HandleMetaData;
    struct {
        unsigned char compressionType, gpuDirectRDMACapable;
        unsigned short usage;
        unsigned char reserved[4];
    } allocFlags;
} cu_piece_properties;

typedef struct {
    cu_location location;
    unsigned flags;
} cu_access;

// clang-format off

#define CU_APPLICATION_FUNCTIONS(X)                                                               \
    X(cuCtxCreate, _v2, (cu_context *, unsigned, int))                                            \
    X(cuCtxDestroy, _v2, (cu_context))                                                            \
    X(cuCtxGetCurrent, , (cu_context *))                                                          \
    X(cuCtxSetCurrent, , (cu_context))                                                            \
    X(cuMemAlloc, _v2, (cu_address *, size_t))                                                    \
    X(cuMemAllocManaged, , (cu_address *, size_t, unsigned))                                      \
    X(cuMemFree, _v2, (cu_address))                                                               \
    X(cuMemGetAddressRange, _v2, (cu_address *, size_t *, cu_address))                            \
    X(cuMemHostUnregister, , (void *))                                                            \
    X(cuMemAddressReserve, , (cu_address *, size_t, size_t, cu_address, unsigned long long))      \
    X(cuMemAddressFree, , (cu_address, size_t))                                                   \
    X(cuMemCreate, , (cu_piece *, size_t, const struct CUmemAllocationProp_st *, unsigned long long)) \
    X(cuMemRelease, , (cu_piece))                                                                 \
    X(cuMemMap, , (cu_address, size_t, size_t, cu_piece, unsigned long long))                     \
    X(cuMemUnmap, , (cu_address, size_t))                                                         \
    X(cuMemSetAccess, , (cu_address, size_t, const struct CUmemAccessDesc_st *, size_t))          \
    X(cuMemcpyHtoD, _v2, (cu_address, const void *, size_t))                                      \
    X(cuMemcpyDtoH, _v2, (void *, cu_address, size_t))                                            \
    X(cuMemsetD8Async, , (cu_address, unsigned char, size_t, cu_stream))                          \
    X(cuLaunchHostFunc, , (cu_stream, void (*)(void *), void *))

#define CU_APPLICATION_CONSTANTS(X)                                                               \
    X(CUDA_ERROR_INVALID_DEVICE, 101)                                                             \
    X(CUDA_ERROR_INVALID_HANDLE, 400)                                                             \
    X(CUDA_ERROR_ILLEGAL_ADDRESS, 700)                                                            \
    X(CUDA_ERROR_CONTEXT_IS_DESTROYED, 709)                                                       \
    X(CUDA_ERROR_HOST_MEMORY_ALREADY_REGISTERED, 712)                                             \
    X(CU_MEM_ATTACH_GLOBAL, 1)                                                                    \
    X(CU_MEM_ALLOCATION_TYPE_PINNED, 1)                                                           \
    X(CU_MEM_LOCATION_TYPE_DEVICE, 1)                                                             \
    X(CU_MEM_ACCESS_FLAGS_PROT_READWRITE, 3)

// clang-format on

enum { CU_APPLICATION_CONSTANTS(CU_DEFINE_CONSTANT) };

#endif
