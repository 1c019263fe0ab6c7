// A stand-in for libcuda.so.1, for tests on machines without a GPU. Where the real driver may do
// one of several things, this one does what hurts a careless caller most:
//
//  - The CPU faults on every device address, managed ones too.
//  - Queued work is done only when somebody waits for it.
//  - A call on memory or a stream fails unless the right context is current.
//  - What a NIC writes stays invisible until it is flushed.
//
// MCAS_STANDIN holds switches, separated by commas, and may change while a process runs:
//
//   no-device    cuInit finds no GPU
//   no-dma-buf   the devices export no dma-bufs
//   no-peermem   ibv_reg_mr refuses device addresses
//   no-flush     there is no cuFlushGPUDirectRDMAWrites; cuCtxSynchronize orders a NIC's writes
//   ordered      a NIC's writes need no flush
//   no-pinning   cuMemHostRegister is out of memory
//   bad-copies   asynchronous copies fail, and say so only when waited for
#ifndef MCAS_STANDIN_H
#define MCAS_STANDIN_H

#include <stdbool.h>
#include <stdint.h>

#include "application_api.h"

#define EXPORT __attribute__((visibility("default")))
#define PROTOTYPE(name, version, parameters) EXPORT cu_result name##version parameters;
CU_REQUIRED_FUNCTIONS(PROTOTYPE)
CU_OPTIONAL_FUNCTIONS(PROTOTYPE)
CU_APPLICATION_FUNCTIONS(PROTOTYPE)

// For tests of leaks and bounds.
EXPORT long standin_open_streams(void);
EXPORT long standin_pinned_bytes(void);

// Lets the NIC reach a real dma-buf, by telling where its pages are mapped. Null ends that.
EXPORT void standin_back_dma_buf(int fd, char *pages);

enum { DEVICES = 2, GRANULE = 2 << 20 };

struct CUctx_st {
    int device, references;
};

// ---- context.c ----

bool switched(const char *name);
bool is_initialised(void);
cu_context current_context(void);

// LOCKED holds the driver's one lock until the function returns.
int lock_driver(void);
void unlock_driver(int *);
#define LOCKED __attribute__((cleanup(unlock_driver), unused)) int held = lock_driver()

#define REQUIRE(condition, error)                                                                  \
    if (!(condition))                                                                              \
    return K_CUDA_ERROR_##error

#define ENTER                                                                                      \
    LOCKED;                                                                                        \
    REQUIRE(is_initialised(), NOT_INITIALIZED)

#define ENTER_CONTEXT                                                                              \
    ENTER;                                                                                         \
    REQUIRE(current_context(), INVALID_CONTEXT)

// ---- memory.c ----

// A block is an allocation, or a reservation into which pieces are mapped. Its contents exist
// twice: as the GPU sees them, and as a NIC does.
typedef struct block {
    struct block *next;
    cu_address base, start; // of the inaccessible mapping, and of what was asked for within that
    size_t span, size;      // likewise
    char *gpu_view, *nic_view;
    size_t exposed_from, exposed_to; // what a NIC has been given, from base
    cu_context context;              // null for a reservation
    int device;
    bool managed, sync_memops;
    cu_piece *pieces; // of a reservation: the one in each granule, or 0
} block;

// Each returns null unless the whole range is there. The second allows the slack in a block's
// pages.
block *block_holding(cu_address address, size_t size);
block *block_backing(cu_address address, size_t size);

bool may_use(const block *b);
bool is_pinned(const void *host, size_t size);
void publish_nic_writes(int device);

#endif
