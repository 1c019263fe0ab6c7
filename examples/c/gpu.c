/* Stores a value from GPU memory and reads it back there. Link it with -lmcasclient -lcuda, and run
 * it as: gpu 127.0.0.1:11911 */
#include <cuda.h>
#include <mcas.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SIZE = 1 << 20 };

static void fail(const char *cause) {
    fprintf(stderr, "gpu: %s\n", cause);
    exit(1);
}

static void check(mcas_status_t status) {
    if (status != MCAS_OK) {
        fail(mcas_last_error());
    }
}

static void check_cuda(CUresult result) {
    const char *name;
    if (result != CUDA_SUCCESS) {
        fail(cuGetErrorName(result, &name) == CUDA_SUCCESS ? name : "CUDA failed");
    }
}

static CUdeviceptr allocate(size_t size) {
    CUdevice device;
    CUcontext context;
    CUdeviceptr memory;
    check_cuda(cuInit(0));
    check_cuda(cuDeviceGet(&device, 0));
    check_cuda(cuDevicePrimaryCtxRetain(&context, device));
    check_cuda(cuCtxSetCurrent(context));
    check_cuda(cuMemAlloc(&memory, size));
    return memory;
}

int main(int argc, char **argv) {
    static char sent[SIZE], received[SIZE];
    memset(sent, 42, SIZE);
    CUdeviceptr from = allocate(2 * SIZE), to = from + SIZE;
    check_cuda(cuMemcpyHtoD(from, sent, SIZE));

    mcas_client_t client;
    mcas_pool_t pool;
    check(mcas_connect(argc > 1 ? argv[1] : "127.0.0.1:11911", NULL, &client));
    check(mcas_create_pool(client, "example", 7, 32 << 20, 0, 0, &pool));

    /* Optional: it saves each call some work. MCAS_REQUIRE_DIRECT would insist on RDMA. */
    mcas_registration_t registration;
    const char *route;
    check(mcas_register_direct_memory(client, (void *)from, 2 * SIZE, 0, &registration));
    check(mcas_get_route(registration, &route));

    uint64_t length;
    check(mcas_put_direct(pool, "block", 5, (void *)from, SIZE, 0));
    check(mcas_get_direct(pool, "block", 5, (void *)to, SIZE, &length));
    check_cuda(cuMemcpyDtoH(received, to, SIZE));
    if (length != SIZE || memcmp(sent, received, SIZE) != 0) {
        fail("the value came back changed");
    }
    printf("The value came back by the route \"%s\".\n", route);

    check(mcas_unregister_direct_memory(registration));
    check(mcas_close_pool(pool));
    check(mcas_disconnect(client));
    check_cuda(cuMemFree(from));
    return 0;
}
