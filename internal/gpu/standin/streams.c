// Streams and copies. Work waits in one queue until its stream or context is synchronised.
#include <stdlib.h>
#include <string.h>

#include "standin.h"

struct CUstream_st {
    cu_context context;
    bool destroyed; // It is never freed, so that a later use can be told.
};

typedef struct work {
    struct work *next;
    enum { TO_DEVICE, TO_HOST, FILL, CALL } kind;
    cu_context context;
    const void *stream; // null for the default one
    cu_address address;
    size_t size;
    void *host, *staged;
    unsigned char fill;
    void (*function)(void *);
    bool doomed;
} work;

static work *queue;
static long open_streams;

static cu_result perform(const work *w) {
    if (w->kind == CALL) {
        w->function(w->host);
        return K_CUDA_SUCCESS;
    }
    block *b = block_holding(w->address, w->size);
    REQUIRE(b && !w->doomed, ILLEGAL_ADDRESS);
    size_t at = w->address - b->base;
    if (w->kind == TO_HOST) {
        memcpy(w->host, (switched("ordered") ? b->nic_view : b->gpu_view) + at, w->size);
        return K_CUDA_SUCCESS;
    }
    if (w->kind == FILL) {
        memset(b->gpu_view + at, w->fill, w->size);
    } else {
        memcpy(b->gpu_view + at, w->staged ? w->staged : w->host, w->size);
    }
    memcpy(b->nic_view + at, b->gpu_view + at, w->size);
    return K_CUDA_SUCCESS;
}

static cu_result drain(const void *stream, bool every_stream) {
    cu_result result = K_CUDA_SUCCESS;
    for (work **link = &queue, *w; (w = *link);) {
        if (w->context != current_context() || (!every_stream && w->stream != stream)) {
            link = &w->next;
            continue;
        }
        result = result == K_CUDA_SUCCESS ? perform(w) : result;
        *link = w->next;
        free(w->staged);
        free(w);
    }
    return result;
}

static cu_result identify(cu_stream stream, const void **identity) {
    static __thread char own_stream;
    if (stream == (cu_stream)K_CU_STREAM_PER_THREAD) {
        *identity = &own_stream;
        return K_CUDA_SUCCESS;
    }
    *identity = stream;
    REQUIRE(!stream || (!stream->destroyed && stream->context == current_context()),
            INVALID_HANDLE);
    return K_CUDA_SUCCESS;
}

static cu_result submit(cu_stream stream, work w) {
    ENTER_CONTEXT;
    REQUIRE(identify(stream, &w.stream) == K_CUDA_SUCCESS, INVALID_HANDLE);
    w.context = current_context();
    if (w.kind != CALL) {
        block *b = block_holding(w.address, w.size);
        REQUIRE(b, INVALID_VALUE);
        REQUIRE(may_use(b), INVALID_CONTEXT);
    }
    // The driver takes pageable bytes at once, but reads pinned ones only when their turn comes.
    if (w.kind == TO_DEVICE && !is_pinned(w.host, w.size)) {
        REQUIRE(w.staged = malloc(w.size), OUT_OF_MEMORY);
        memcpy(w.staged, w.host, w.size);
    }
    work **link = &queue;
    while (*link) {
        link = &(*link)->next;
    }
    REQUIRE(*link = malloc(sizeof w), OUT_OF_MEMORY);
    **link = w;
    return K_CUDA_SUCCESS;
}

cu_result cuMemcpyHtoDAsync_v2(cu_address to, const void *from, size_t size, cu_stream stream) {
    return submit(stream, (work){.kind = TO_DEVICE,
                                 .address = to,
                                 .host = (void *)from,
                                 .size = size,
                                 .doomed = switched("bad-copies")});
}

cu_result cuMemcpyDtoHAsync_v2(void *to, cu_address from, size_t size, cu_stream stream) {
    return submit(stream, (work){.kind = TO_HOST,
                                 .address = from,
                                 .host = to,
                                 .size = size,
                                 .doomed = switched("bad-copies")});
}

// From pageable memory, this returns before the bytes have arrived.
cu_result cuMemcpyHtoD_v2(cu_address to, const void *from, size_t size) {
    return submit(NULL,
                  (work){.kind = TO_DEVICE, .address = to, .host = (void *)from, .size = size});
}

cu_result cuMemcpyDtoH_v2(void *to, cu_address from, size_t size) {
    cu_result result =
        submit(NULL, (work){.kind = TO_HOST, .address = from, .host = to, .size = size});
    return result == K_CUDA_SUCCESS ? cuStreamSynchronize(NULL) : result;
}

cu_result cuMemsetD8Async(cu_address to, unsigned char fill, size_t size, cu_stream stream) {
    return submit(stream, (work){.kind = FILL, .address = to, .fill = fill, .size = size});
}

cu_result cuLaunchHostFunc(cu_stream stream, void (*function)(void *), void *argument) {
    return submit(stream, (work){.kind = CALL, .function = function, .host = argument});
}

cu_result cuStreamCreate(cu_stream *stream, unsigned flags) {
    ENTER_CONTEXT;
    REQUIRE(flags <= K_CU_STREAM_NON_BLOCKING, INVALID_VALUE);
    REQUIRE(*stream = malloc(sizeof **stream), OUT_OF_MEMORY);
    **stream = (struct CUstream_st){.context = current_context()};
    open_streams++;
    return K_CUDA_SUCCESS;
}

// This does not wait for the stream's work.
cu_result cuStreamDestroy_v2(cu_stream stream) {
    ENTER_CONTEXT;
    const void *identity;
    REQUIRE(stream && identify(stream, &identity) == K_CUDA_SUCCESS && identity == stream,
            INVALID_HANDLE);
    stream->destroyed = true;
    open_streams--;
    return K_CUDA_SUCCESS;
}

cu_result cuStreamSynchronize(cu_stream stream) {
    ENTER_CONTEXT;
    const void *identity;
    REQUIRE(identify(stream, &identity) == K_CUDA_SUCCESS, INVALID_HANDLE);
    return drain(identity, false);
}

cu_result cuCtxSynchronize(void) {
    ENTER_CONTEXT;
    if (switched("no-flush")) {
        publish_nic_writes(current_context()->device);
    }
    return drain(NULL, true);
}

long standin_open_streams(void) {
    LOCKED;
    return open_streams;
}
