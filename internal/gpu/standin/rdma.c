// GPUDirect RDMA. Soft-RoCE has neither dma-buf nor peermem, so this also defines the two verbs
// that register memory, and gives the NIC its own view of a block under the device address.
#include <dlfcn.h>
#include <errno.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "standin.h"

EXPORT void *ibv_reg_mr(void *domain, void *address, size_t size, int access);
EXPORT void *ibv_reg_dmabuf_mr(void *domain, uint64_t offset, size_t size, uint64_t iova, int fd,
                               int access);

// An exported dma-buf is a file of the right size that begins with this.
typedef struct {
    uint64_t magic;
    cu_address address;
    size_t size;
} exported;

static const uint64_t MAGIC = 0x6e69646e61747321;

static bool is_page_aligned(uint64_t number) { return number % (uint64_t)getpagesize() == 0; }

cu_result cuMemGetHandleForAddressRange(void *handle, cu_address address, size_t size,
                                        unsigned type, unsigned long long flags) {
    ENTER_CONTEXT;
    REQUIRE(!switched("no-dma-buf"), NOT_SUPPORTED);
    REQUIRE(type == K_CU_MEM_RANGE_HANDLE_TYPE_DMA_BUF_FD && !flags, INVALID_VALUE);
    block *b = block_backing(address, size);
    REQUIRE(b && !b->managed && is_page_aligned(address) && is_page_aligned(size), INVALID_VALUE);
    REQUIRE(may_use(b), INVALID_CONTEXT);
    exported record = {MAGIC, address, size};
    int fd = memfd_create("stand-in dma-buf", 0);
    REQUIRE(fd >= 0 && ftruncate(fd, (off_t)size) == 0 &&
                pwrite(fd, &record, sizeof record, 0) == sizeof record,
            OUT_OF_MEMORY);
    *(int *)handle = fd;
    return K_CUDA_SUCCESS;
}

cu_result cuFlushGPUDirectRDMAWrites(unsigned target, unsigned scope) {
    ENTER_CONTEXT;
    REQUIRE(!switched("no-flush"), NOT_SUPPORTED);
    REQUIRE(target == K_CU_FLUSH_GPU_DIRECT_RDMA_WRITES_TARGET_CURRENT_CTX && scope > 0,
            INVALID_VALUE);
    publish_nic_writes(current_context()->device);
    return K_CUDA_SUCCESS;
}

// Whoever calls a verb has loaded the library.
static void *real_verb(const char *name) {
    return dlsym(dlopen("libibverbs.so.1", RTLD_NOW), name);
}

static void *refuse(int error) {
    errno = error;
    return NULL;
}

static void *register_at(void *domain, void *pages, size_t size, uint64_t iova, int access) {
    __typeof__(register_at) *real = real_verb("ibv_reg_mr_iova");
    return real(domain, pages, size, iova, access);
}

static struct {
    ino_t inode;
    char *pages;
} backed;

static ino_t inode_of(int fd) {
    struct stat file;
    return fstat(fd, &file) == 0 ? file.st_ino : 0;
}

void standin_back_dma_buf(int fd, char *pages) {
    backed.inode = inode_of(fd);
    backed.pages = pages;
}

static void *expose(void *domain, cu_address address, size_t size, uint64_t iova, int access) {
    LOCKED;
    block *b = block_backing(address, size);
    if (!b || b->managed) {
        return refuse(EFAULT);
    }
    size_t from = address - b->base, to = from + size;
    b->exposed_from = from < b->exposed_from ? from : b->exposed_from;
    b->exposed_to = to > b->exposed_to ? to : b->exposed_to;
    return register_at(domain, b->nic_view + from, size, iova, access);
}

static bool is_device_address(void *address) {
    LOCKED;
    return block_backing((cu_address)address, 1);
}

// Without peermem the kernel gets the device address, and refuses it as it would a real one.
void *ibv_reg_mr(void *domain, void *address, size_t size, int access) {
    if (switched("no-peermem") || !is_device_address(address)) {
        __typeof__(ibv_reg_mr) *real = real_verb("ibv_reg_mr");
        return real(domain, address, size, access);
    }
    return expose(domain, (cu_address)address, size, (uintptr_t)address, access);
}

void *ibv_reg_dmabuf_mr(void *domain, uint64_t offset, size_t size, uint64_t iova, int fd,
                        int access) {
    if (!is_page_aligned(iova - offset)) {
        return refuse(EINVAL);
    }
    if (backed.pages && backed.inode == inode_of(fd)) {
        return register_at(domain, backed.pages + offset, size, iova, access);
    }
    exported record;
    if (pread(fd, &record, sizeof record, 0) != sizeof record || record.magic != MAGIC) {
        __typeof__(ibv_reg_dmabuf_mr) *real = real_verb("ibv_reg_dmabuf_mr");
        return real ? real(domain, offset, size, iova, fd, access) : refuse(EOPNOTSUPP);
    }
    if (offset > record.size || size > record.size - offset) {
        return refuse(EINVAL);
    }
    return expose(domain, record.address + offset, size, iova, access);
}
