// What an application does with CUDA. Each function returns the driver's first failure, and those
// that take a context leave the thread's own as it was.
#ifndef MCAS_GPUTEST_APPLICATION_H
#define MCAS_GPUTEST_APPLICATION_H

#include <stdbool.h>
#include <stdint.h>

#include "../standin/application_api.h"

// Returns why not, or NULL.
const char *app_load(const char *library);

cu_result app_init(void);
cu_result app_primary_context(int device, uintptr_t *context);
cu_result app_create_context(int device, uintptr_t *context);
cu_result app_destroy_context(uintptr_t context);
cu_result app_set_context(uintptr_t context);
cu_result app_get_context(uintptr_t *context);

cu_result app_allocate(uintptr_t context, size_t size, bool managed, cu_address *address);
cu_result app_free(uintptr_t context, cu_address address);
cu_result app_reserve(size_t size, cu_address *address);
cu_result app_unreserve(cu_address address, size_t size);
cu_result app_map_piece(int device, cu_address address, size_t size, bool for_rdma);
cu_result app_unmap_piece(cu_address address, size_t size);
cu_result app_pin(uintptr_t context, void *host, size_t size);
cu_result app_unpin(uintptr_t context, void *host);
cu_result app_syncs_memops(cu_address address, unsigned *answer);

cu_result app_write(uintptr_t context, cu_address to, const void *from, size_t size);
// Reads what the GPU sees now, without waiting for other streams.
cu_result app_read(uintptr_t context, void *to, cu_address from, size_t size);
// Queues a fill that happens late, on a stream that no other one waits for.
cu_result app_fill_later(uintptr_t context, cu_address to, unsigned char fill, size_t size);
cu_result app_synchronize(uintptr_t context);

// These need the stand-in.
long app_standin_count(const char *function);
void app_back_dma_buf(int fd, void *pages);

#endif
