// Device memory, pinned host memory, and what the driver says about pointers.
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "standin.h"

// Small allocations are aligned no better than this.
enum { SMALL_ALIGNMENT = 512 };

typedef struct pin {
    struct pin *next;
    uintptr_t start;
    size_t size;
} pin;

static block *blocks;
static pin *pins;

static bool within(cu_address address, size_t size, cu_address start, size_t length) {
    return address >= start && address - start < length && size <= length - (address - start);
}

static block *block_around(cu_address address, size_t size) {
    block *b = blocks;
    while (b && !within(address, size, b->base, b->span)) {
        b = b->next;
    }
    return b;
}

static cu_piece *piece_at(const block *b, cu_address address) {
    return &b->pieces[(address - b->base) / GRANULE];
}

block *block_backing(cu_address address, size_t size) {
    block *b = size > 0 ? block_around(address, size) : NULL;
    if (b && b->pieces) {
        for (cu_piece *p = piece_at(b, address); p <= piece_at(b, address + size - 1); p++) {
            if (!*p) {
                return NULL;
            }
        }
    }
    return b;
}

block *block_holding(cu_address address, size_t size) {
    block *b = block_backing(address, size);
    return b && within(address, size, b->start, b->size) ? b : NULL;
}

bool may_use(const block *b) {
    return b->context ? b->context == current_context() : b->device == current_context()->device;
}

void publish_nic_writes(int device) {
    for (block *b = blocks; b; b = b->next) {
        if (b->device == device && b->exposed_from < b->exposed_to) {
            memcpy(b->gpu_view + b->exposed_from, b->nic_view + b->exposed_from,
                   b->exposed_to - b->exposed_from);
        }
    }
}

// The granule after a block is reserved too, so that an overrun never lands in other memory.
static size_t mapped_bytes(const block *b) { return 3 * b->span + GRANULE; }

static block *new_block(size_t slack, size_t size) {
    block *b = malloc(sizeof *b);
    if (!b) {
        return NULL;
    }
    size_t span = (slack + size + GRANULE - 1) / GRANULE * GRANULE;
    *b = (block){.next = blocks, .span = span, .size = size, .exposed_from = span};
    char *memory =
        mmap(NULL, mapped_bytes(b), PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (memory == MAP_FAILED ||
        mprotect(memory + span + GRANULE, 2 * span, PROT_READ | PROT_WRITE) != 0) {
        free(b);
        return NULL;
    }
    b->base = (cu_address)memory;
    b->start = b->base + slack;
    b->gpu_view = memory + span + GRANULE;
    b->nic_view = b->gpu_view + span;
    return blocks = b;
}

static cu_result free_block(cu_address start, bool reservation) {
    block **link = &blocks;
    while (*link && (*link)->start != start) {
        link = &(*link)->next;
    }
    block *b = *link;
    REQUIRE(b && reservation == (b->pieces != NULL), INVALID_VALUE);
    *link = b->next;
    munmap((void *)b->base, mapped_bytes(b));
    free(b->pieces);
    free(b);
    return K_CUDA_SUCCESS;
}

static cu_result allocate(cu_address *address, size_t size, bool managed) {
    ENTER_CONTEXT;
    REQUIRE(size > 0, INVALID_VALUE);
    block *b = new_block(size < GRANULE / 2 ? SMALL_ALIGNMENT : 0, size);
    REQUIRE(b, OUT_OF_MEMORY);
    b->context = current_context();
    b->device = b->context->device;
    b->managed = managed;
    *address = b->start;
    return K_CUDA_SUCCESS;
}

cu_result cuMemAlloc_v2(cu_address *address, size_t size) { return allocate(address, size, false); }

cu_result cuMemAllocManaged(cu_address *address, size_t size, unsigned flags) {
    REQUIRE(flags == K_CU_MEM_ATTACH_GLOBAL, INVALID_VALUE);
    return allocate(address, size, true);
}

cu_result cuMemFree_v2(cu_address address) {
    ENTER_CONTEXT;
    return free_block(address, false);
}

cu_result cuMemAddressReserve(cu_address *address, size_t size, size_t alignment, cu_address wish,
                              unsigned long long flags) {
    ENTER;
    REQUIRE(size > 0 && size % GRANULE == 0 && !alignment && !wish && !flags, INVALID_VALUE);
    block *b = new_block(0, size);
    REQUIRE(b && (b->pieces = calloc(size / GRANULE, sizeof *b->pieces)), OUT_OF_MEMORY);
    *address = b->start;
    return K_CUDA_SUCCESS;
}

cu_result cuMemAddressFree(cu_address address, size_t size) {
    ENTER;
    REQUIRE(block_around(address, size), INVALID_VALUE);
    return free_block(address, true);
}

// A piece is only a number that tells its device. Its bytes belong to the reservation.
cu_result cuMemCreate(cu_piece *piece, size_t size, const struct CUmemAllocationProp_st *given,
                      unsigned long long flags) {
    static cu_piece made;
    const cu_piece_properties *properties = (const void *)given;
    ENTER;
    REQUIRE(size % GRANULE == 0 && !flags && properties->type == K_CU_MEM_ALLOCATION_TYPE_PINNED,
            INVALID_VALUE);
    REQUIRE((unsigned)properties->location.id < DEVICES, INVALID_DEVICE);
    *piece = ++made * DEVICES + (cu_piece)properties->location.id;
    return K_CUDA_SUCCESS;
}

cu_result cuMemRelease(cu_piece piece) {
    return piece ? K_CUDA_SUCCESS : K_CUDA_ERROR_INVALID_VALUE;
}

static cu_result place(cu_address address, size_t size, cu_piece piece) {
    ENTER;
    block *b = block_around(address, size);
    REQUIRE(b && b->pieces && (address - b->base) % GRANULE == 0 && size % GRANULE == 0,
            INVALID_VALUE);
    for (size_t at = 0; at < size; at += GRANULE) {
        *piece_at(b, address + at) = piece;
    }
    b->device = piece ? (int)(piece % DEVICES) : b->device;
    return K_CUDA_SUCCESS;
}

cu_result cuMemMap(cu_address address, size_t size, size_t offset, cu_piece piece,
                   unsigned long long flags) {
    REQUIRE(piece && !offset && !flags, INVALID_VALUE);
    return place(address, size, piece);
}

cu_result cuMemUnmap(cu_address address, size_t size) { return place(address, size, 0); }

cu_result cuMemSetAccess(cu_address address, size_t size, const struct CUmemAccessDesc_st *access,
                         size_t count) {
    ENTER;
    REQUIRE(block_holding(address, size) && access && count > 0, INVALID_VALUE);
    return K_CUDA_SUCCESS;
}

// In a reservation this sees only one piece.
cu_result cuMemGetAddressRange_v2(cu_address *start, size_t *size, cu_address address) {
    ENTER_CONTEXT;
    block *b = block_holding(address, 1);
    REQUIRE(b, INVALID_VALUE);
    *start = b->start;
    *size = b->pieces ? 0 : b->size;
    for (cu_address at = b->base; b->pieces && at < b->base + b->span; at += GRANULE) {
        if (*piece_at(b, at) == *piece_at(b, address)) {
            *start = *size ? *start : at;
            *size += GRANULE;
        }
    }
    return K_CUDA_SUCCESS;
}

static pin **pin_holding(uintptr_t address, size_t size) {
    pin **link = &pins;
    while (*link && !within(address, size, (*link)->start, (*link)->size)) {
        link = &(*link)->next;
    }
    return link;
}

bool is_pinned(const void *host, size_t size) { return *pin_holding((uintptr_t)host, size); }

cu_result cuMemHostRegister_v2(void *host, size_t size, unsigned flags) {
    ENTER_CONTEXT;
    REQUIRE(size > 0 && flags == K_CU_MEMHOSTREGISTER_PORTABLE, INVALID_VALUE);
    REQUIRE(!is_pinned(host, 1), HOST_MEMORY_ALREADY_REGISTERED);
    pin *p = switched("no-pinning") ? NULL : malloc(sizeof *p);
    REQUIRE(p, OUT_OF_MEMORY);
    *p = (pin){pins, (uintptr_t)host, size};
    pins = p;
    return K_CUDA_SUCCESS;
}

cu_result cuMemHostUnregister(void *host) {
    ENTER_CONTEXT;
    pin **link = pin_holding((uintptr_t)host, 1), *p = *link;
    REQUIRE(p, INVALID_VALUE);
    *link = p->next;
    free(p);
    return K_CUDA_SUCCESS;
}

long standin_pinned_bytes(void) {
    LOCKED;
    size_t total = 0;
    for (pin *p = pins; p; p = p->next) {
        total += p->size;
    }
    return (long)total;
}

static cu_result get_attribute(unsigned which, void *value, cu_address address) {
    const block none = {.device = -2}, *around = block_around(address, 1);
    const block *held = block_holding(address, 1), *b = held ? held : &none;
    const block *range = around && around->pieces ? around : b;
    bool pinned = is_pinned((void *)address, 1);
    switch (which) {
    case K_CU_POINTER_ATTRIBUTE_CONTEXT:
        *(cu_context *)value = b->context;
        break;
    case K_CU_POINTER_ATTRIBUTE_MEMORY_TYPE:
        *(unsigned *)value = held ? K_CU_MEMORYTYPE_DEVICE : pinned ? K_CU_MEMORYTYPE_HOST : 0;
        break;
    case K_CU_POINTER_ATTRIBUTE_SYNC_MEMOPS:
        *(unsigned *)value = b->sync_memops;
        break;
    case K_CU_POINTER_ATTRIBUTE_IS_MANAGED:
        *(unsigned *)value = b->managed;
        break;
    case K_CU_POINTER_ATTRIBUTE_MAPPED:
        *(bool *)value = held || pinned;
        break;
    case K_CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL:
        *(int *)value = b->device;
        break;
    case K_CU_POINTER_ATTRIBUTE_RANGE_START_ADDR:
        *(cu_address *)value = range->start;
        break;
    case K_CU_POINTER_ATTRIBUTE_RANGE_SIZE:
        *(size_t *)value = range->size;
        break;
    default:
        return K_CUDA_ERROR_INVALID_VALUE;
    }
    return K_CUDA_SUCCESS;
}

cu_result cuPointerGetAttributes(unsigned count, unsigned *which, void **values,
                                 cu_address address) {
    ENTER;
    cu_result result = K_CUDA_SUCCESS;
    for (unsigned i = 0; i < count && result == K_CUDA_SUCCESS; i++) {
        result = get_attribute(which[i], values[i], address);
    }
    return result;
}

cu_result cuPointerSetAttribute(const void *value, unsigned which, cu_address address) {
    ENTER_CONTEXT;
    block *b = block_holding(address, 1);
    REQUIRE(b && which == K_CU_POINTER_ATTRIBUTE_SYNC_MEMOPS, INVALID_VALUE);
    REQUIRE(may_use(b), INVALID_CONTEXT);
    REQUIRE(!b->pieces, NOT_SUPPORTED);
    b->sync_memops = *(const unsigned *)value;
    return K_CUDA_SUCCESS;
}
