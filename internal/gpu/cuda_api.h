// The part of the CUDA driver API that MCAS uses. A test holds these lists against NVIDIA's cuda.h.
#ifndef MCAS_CUDA_API_H
#define MCAS_CUDA_API_H

#include <stddef.h>

// The driver's enumerations have no negative members, which makes them unsigned.
typedef unsigned cu_result;
typedef unsigned long long cu_address;
typedef struct CUctx_st *cu_context;
typedef struct CUstream_st *cu_stream;

// clang-format off

// X(name, version suffix of its symbol, parameters). Every driver since CUDA 11.0 has these.
#define CU_REQUIRED_FUNCTIONS(X)                                                    \
    X(cuInit, , (unsigned))                                                         \
    X(cuDriverGetVersion, , (int *))                                                \
    X(cuGetErrorName, , (cu_result, const char **))                                 \
    X(cuDeviceGetCount, , (int *))                                                  \
    X(cuDeviceGet, , (int *, int))                                                  \
    X(cuDeviceGetName, , (char *, int, int))                                        \
    X(cuDeviceGetAttribute, , (int *, unsigned, int))                               \
    X(cuDevicePrimaryCtxRetain, , (cu_context *, int))                              \
    X(cuDevicePrimaryCtxRelease, _v2, (int))                                        \
    X(cuCtxPushCurrent, _v2, (cu_context))                                          \
    X(cuCtxPopCurrent, _v2, (cu_context *))                                         \
    X(cuCtxSynchronize, , (void))                                                   \
    X(cuPointerGetAttributes, , (unsigned, unsigned *, void **, cu_address))        \
    X(cuPointerSetAttribute, , (const void *, unsigned, cu_address))                \
    X(cuMemHostRegister, _v2, (void *, size_t, unsigned))                           \
    X(cuMemcpyHtoDAsync, _v2, (cu_address, const void *, size_t, cu_stream))        \
    X(cuMemcpyDtoHAsync, _v2, (void *, cu_address, size_t, cu_stream))              \
    X(cuStreamCreate, , (cu_stream *, unsigned))                                    \
    X(cuStreamSynchronize, , (cu_stream))                                           \
    X(cuStreamDestroy, _v2, (cu_stream))

// These came with CUDA 11.3 and 11.7.
#define CU_OPTIONAL_FUNCTIONS(X)                                                    \
    X(cuFlushGPUDirectRDMAWrites, , (unsigned, unsigned))                           \
    X(cuMemGetHandleForAddressRange, , (void *, cu_address, size_t, unsigned, unsigned long long))

// X(name, value). Our name for each begins with K_.
#define CU_CONSTANTS(X)                                                             \
    X(CUDA_SUCCESS, 0)                                                              \
    X(CUDA_ERROR_INVALID_VALUE, 1)                                                  \
    X(CUDA_ERROR_OUT_OF_MEMORY, 2)                                                  \
    X(CUDA_ERROR_NOT_INITIALIZED, 3)                                                \
    X(CUDA_ERROR_DEINITIALIZED, 4)                                                  \
    X(CUDA_ERROR_STUB_LIBRARY, 34)                                                  \
    X(CUDA_ERROR_NO_DEVICE, 100)                                                    \
    X(CUDA_ERROR_INVALID_CONTEXT, 201)                                              \
    X(CUDA_ERROR_NOT_SUPPORTED, 801)                                                \
    X(CUDA_ERROR_SYSTEM_NOT_READY, 802)                                             \
    X(CUDA_ERROR_SYSTEM_DRIVER_MISMATCH, 803)                                       \
    X(CUDA_ERROR_COMPAT_NOT_SUPPORTED_ON_DEVICE, 804)                               \
    X(CU_POINTER_ATTRIBUTE_CONTEXT, 1)                                              \
    X(CU_POINTER_ATTRIBUTE_MEMORY_TYPE, 2)                                          \
    X(CU_POINTER_ATTRIBUTE_SYNC_MEMOPS, 6)                                          \
    X(CU_POINTER_ATTRIBUTE_IS_MANAGED, 8)                                           \
    X(CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL, 9)                                       \
    X(CU_POINTER_ATTRIBUTE_RANGE_START_ADDR, 11)                                    \
    X(CU_POINTER_ATTRIBUTE_RANGE_SIZE, 12)                                          \
    X(CU_POINTER_ATTRIBUTE_MAPPED, 13)                                              \
    X(CU_MEMORYTYPE_HOST, 1)                                                        \
    X(CU_MEMORYTYPE_DEVICE, 2)                                                      \
    X(CU_DEVICE_ATTRIBUTE_GPU_DIRECT_RDMA_SUPPORTED, 116)                           \
    X(CU_DEVICE_ATTRIBUTE_GPU_DIRECT_RDMA_FLUSH_WRITES_OPTIONS, 117)                \
    X(CU_DEVICE_ATTRIBUTE_GPU_DIRECT_RDMA_WRITES_ORDERING, 118)                     \
    X(CU_DEVICE_ATTRIBUTE_DMA_BUF_SUPPORTED, 124)                                   \
    X(CU_FLUSH_GPU_DIRECT_RDMA_WRITES_OPTION_HOST, 1)                               \
    X(CU_FLUSH_GPU_DIRECT_RDMA_WRITES_TARGET_CURRENT_CTX, 0)                        \
    X(CU_FLUSH_GPU_DIRECT_RDMA_WRITES_TO_ALL_DEVICES, 200)                          \
    X(CU_GPU_DIRECT_RDMA_WRITES_ORDERING_OWNER, 100)                                \
    X(CU_GPU_DIRECT_RDMA_WRITES_ORDERING_ALL_DEVICES, 200)                          \
    X(CU_MEM_RANGE_HANDLE_TYPE_DMA_BUF_FD, 1)                                       \
    X(CU_MEMHOSTREGISTER_PORTABLE, 1)                                               \
    X(CU_STREAM_NON_BLOCKING, 1)                                                    \
    X(CU_STREAM_PER_THREAD, 2)

// clang-format on

#define CU_DEFINE_CONSTANT(name, value) K_##name = value,
enum { CU_CONSTANTS(CU_DEFINE_CONSTANT) };

#endif
