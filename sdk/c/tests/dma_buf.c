/* A caller's dma-buf, made by /dev/udmabuf. */
#include "check.h"

#include <fcntl.h>
#include <linux/udmabuf.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

static void round_trip(void) {
    enum { OFFSET = 4196, SIZE = 300000 };
    int file = memfd_create("pages", MFD_ALLOW_SEALING);
    CHECK(ftruncate(file, MIB) == 0 && fcntl(file, F_ADD_SEALS, F_SEAL_SHRINK) == 0);
    unsigned char *pages = mmap(NULL, MIB, PROT_READ, MAP_SHARED, file, 0), *want = pattern(SIZE);
    struct udmabuf_create request = {.memfd = (uint32_t)file, .size = MIB};
    int fd = ioctl(open("/dev/udmabuf", O_RDWR), UDMABUF_CREATE, &request);
    CHECK(pages != MAP_FAILED && fd >= 0);

    store_t store = open_store();
    mcas_registration_t registration;
    void *memory;
    uint64_t length;
    EXPECT(MCAS_E_OUT_OF_BOUNDS,
           mcas_register_dma_buf(store.client, fd, 1, MIB, 0, &registration, &memory));
    OK(mcas_register_dma_buf(store.client, fd, OFFSET, SIZE, 0, &registration, &memory));
    close(fd);
    OK(mcas_put(store.pool, TEXT("k"), want, SIZE, 0));
    OK(mcas_get_direct(store.pool, TEXT("k"), memory, SIZE, &length));
    CHECK(length == SIZE && memcmp(pages + OFFSET, want, SIZE) == 0);
    OK(mcas_unregister_direct_memory(registration));
    free(want);
    close_store(store);
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(round_trip)};
    return run_case(argc, argv, cases, COUNT(cases));
}
