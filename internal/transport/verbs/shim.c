#define _GNU_SOURCE
#include "shim.h"

#include <arpa/inet.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>

#define FUNCTIONS(X)                                                                               \
    X(const char *, ibv_wc_status_str, int)                                                        \
    X(int, ibv_fork_init, void)                                                                    \
    X(int, ibv_query_device, struct our_ibv_context *, struct our_ibv_device_attr *)               \
    X(int, ibv_query_port, struct our_ibv_context *, uint8_t, struct our_ibv_port_attr *)          \
    X(struct our_ibv_pd *, ibv_alloc_pd, struct our_ibv_context *)                                 \
    X(int, ibv_dealloc_pd, struct our_ibv_pd *)                                                    \
    X(struct our_ibv_mr *, ibv_reg_mr, struct our_ibv_pd *, void *, size_t, int)                   \
    X(int, ibv_dereg_mr, struct our_ibv_mr *)                                                      \
    X(struct our_ibv_comp_channel *, ibv_create_comp_channel, struct our_ibv_context *)            \
    X(int, ibv_destroy_comp_channel, struct our_ibv_comp_channel *)                                \
    X(struct our_ibv_cq *, ibv_create_cq, struct our_ibv_context *, int, void *,                   \
      struct our_ibv_comp_channel *, int)                                                          \
    X(int, ibv_destroy_cq, struct our_ibv_cq *)                                                    \
    X(int, ibv_get_cq_event, struct our_ibv_comp_channel *, struct our_ibv_cq **, void **)         \
    X(void, ibv_ack_cq_events, struct our_ibv_cq *, unsigned)                                      \
    X(const char *, rdma_event_str, int)                                                           \
    X(struct our_ibv_context **, rdma_get_devices, int *)                                          \
    X(rv_channel *, rdma_create_event_channel, void)                                               \
    X(void, rdma_destroy_event_channel, rv_channel *)                                              \
    X(int, rdma_get_cm_event, rv_channel *, struct our_rdma_cm_event **)                           \
    X(int, rdma_ack_cm_event, struct our_rdma_cm_event *)                                          \
    X(int, rdma_create_id, rv_channel *, rv_id **, void *, int)                                    \
    X(int, rdma_destroy_id, rv_id *)                                                               \
    X(int, rdma_bind_addr, rv_id *, struct sockaddr *)                                             \
    X(int, rdma_listen, rv_id *, int)                                                              \
    X(uint16_t, rdma_get_src_port, rv_id *)                                                        \
    X(int, rdma_resolve_addr, rv_id *, struct sockaddr *, struct sockaddr *, int)                  \
    X(int, rdma_resolve_route, rv_id *, int)                                                       \
    X(int, rdma_migrate_id, rv_id *, rv_channel *)                                                 \
    X(int, rdma_create_qp, rv_id *, struct our_ibv_pd *, struct our_ibv_qp_init_attr *)            \
    X(void, rdma_destroy_qp, rv_id *)                                                              \
    X(int, rdma_connect, rv_id *, struct our_rdma_conn_param *)                                    \
    X(int, rdma_accept, rv_id *, struct our_rdma_conn_param *)                                     \
    X(int, rdma_reject, rv_id *, const void *, uint8_t)                                            \
    X(int, rdma_disconnect, rv_id *)                                                               \
    X(int *, __errno_location, void) /* An isolated copy has a C library of its own. */

#define DECLARE(result, name, ...) result (*name)(__VA_ARGS__);
static struct {
    FUNCTIONS(DECLARE)
    /* Older releases lack these. */
    DECLARE(int, ibv_is_fork_initialized, void)
    DECLARE(struct our_ibv_mr *, ibv_reg_dmabuf_mr, struct our_ibv_pd *, uint64_t, size_t, uint64_t,
            int, int)
} lib;

static int last_error(void) { return *lib.__errno_location() != 0 ? *lib.__errno_location() : EIO; }

static int check(bool succeeded) { return succeeded ? 0 : last_error(); }

/* A preloaded library, such as a tracer, gets its say over a registration. */
static void prefer_preloaded(void **function, const char *name) {
    void *found = dlsym(RTLD_DEFAULT, name);
    if (found != NULL) {
        *function = found;
    }
}

const char *rv_load(bool isolated) {
    static const char name[] = "librdmacm.so.1"; /* It brings libibverbs.so.1. */
    static char problem[512];
    /* A forked child cannot use the devices that its parent's copy holds open. */
    void *inherited = isolated ? dlopen(name, RTLD_LAZY | RTLD_NOLOAD) : NULL;
    void *handle =
        inherited != NULL ? dlmopen(LM_ID_NEWLM, name, RTLD_NOW) : dlopen(name, RTLD_NOW);
#define LOAD(result, name, ...) &&(*(void **)&lib.name = dlsym(handle, #name)) != NULL
    if (!(handle != NULL FUNCTIONS(LOAD))) {
        snprintf(problem, sizeof problem, "%s", dlerror());
        return problem;
    }
    *(void **)&lib.ibv_is_fork_initialized = dlsym(handle, "ibv_is_fork_initialized");
    *(void **)&lib.ibv_reg_dmabuf_mr = dlsym(handle, "ibv_reg_dmabuf_mr");
    if (inherited == NULL) {
        prefer_preloaded((void **)&lib.ibv_reg_mr, "ibv_reg_mr");
        prefer_preloaded((void **)&lib.ibv_reg_dmabuf_mr, "ibv_reg_dmabuf_mr");
    }
    /* This hides whole pages from a child, so it is only for kernels that cannot do without. It
     * fails if the program has registered memory before, and then the program has made that choice.
     */
    if (lib.ibv_is_fork_initialized == NULL ||
        lib.ibv_is_fork_initialized() == OUR_IBV_FORK_DISABLED) {
        lib.ibv_fork_init();
    }
    return NULL;
}

const char *rv_event_name(int event) { return lib.rdma_event_str(event); }

const char *rv_status_name(int status) { return lib.ibv_wc_status_str(status); }

static int unblock(int fd) {
    return fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NONBLOCK) == 0 ? 0 : errno;
}

int rv_open_channel(rv_channel **channel) {
    if ((*channel = lib.rdma_create_event_channel()) == NULL) {
        return last_error();
    }
    int error = unblock((*channel)->fd);
    if (error != 0) {
        rv_close_channel(*channel);
    }
    return error;
}

void rv_close_channel(rv_channel *channel) { lib.rdma_destroy_event_channel(channel); }

int rv_next_event(rv_channel *channel, rv_event *event) {
    struct our_rdma_cm_event *got;
    if (lib.rdma_get_cm_event(channel, &got) != 0) {
        return last_error();
    }
    *event = (rv_event){.kind = got->event, .status = got->status, .id = got->id};
    if ((got->event == OUR_RDMA_CM_EVENT_CONNECT_REQUEST ||
         got->event == OUR_RDMA_CM_EVENT_ESTABLISHED) &&
        got->conn.private_data != NULL && got->conn.private_data_len >= sizeof(uint32_t)) {
        uint32_t largest;
        memcpy(&largest, got->conn.private_data, sizeof largest);
        /* The event has the peer's responder_resources as our initiator_depth. */
        event->terms = (rv_terms){ntohl(largest), got->conn.initiator_depth};
    }
    lib.rdma_ack_cm_event(got);
    return 0;
}

int rv_open_id(rv_channel *channel, rv_id **id) {
    return check(lib.rdma_create_id(channel, id, NULL, OUR_RDMA_PS_TCP) == 0);
}

void rv_close_id(rv_id *id) { lib.rdma_destroy_id(id); }

int rv_listen(rv_id *id, struct sockaddr *address, uint16_t *port) {
    enum { BACKLOG = 1024 };
    if (lib.rdma_bind_addr(id, address) != 0 || lib.rdma_listen(id, BACKLOG) != 0) {
        return last_error();
    }
    *port = ntohs(lib.rdma_get_src_port(id));
    return 0;
}

int rv_resolve_address(rv_id *id, struct sockaddr *address, int timeout_ms) {
    return check(lib.rdma_resolve_addr(id, NULL, address, timeout_ms) == 0);
}

int rv_resolve_route(rv_id *id, int timeout_ms) {
    return check(lib.rdma_resolve_route(id, timeout_ms) == 0);
}

int rv_migrate(rv_id *id, rv_channel *channel) {
    return check(lib.rdma_migrate_id(id, channel) == 0);
}

/* Credits see to it that a receive is always posted, so a send that finds none is not retried. */
static struct our_rdma_conn_param parameters(const uint32_t *largest_message) {
    return (struct our_rdma_conn_param){
        .private_data = largest_message,
        .private_data_len = sizeof *largest_message,
        .retry_count = 7,
    };
}

int rv_connect(rv_id *id, rv_terms terms) {
    uint32_t largest = htonl(terms.largest_message);
    struct our_rdma_conn_param offer = parameters(&largest);
    offer.responder_resources = terms.reads;
    return check(lib.rdma_connect(id, &offer) == 0);
}

int rv_accept(rv_id *id, rv_terms terms) {
    uint32_t largest = htonl(terms.largest_message);
    struct our_rdma_conn_param answer = parameters(&largest);
    answer.initiator_depth = terms.reads;
    return check(lib.rdma_accept(id, &answer) == 0);
}

void rv_reject(rv_id *id) { lib.rdma_reject(id, NULL, 0); }

static int least(int a, int b) { return a < b ? a : b; }

int rv_query(rv_id *id, rv_terms *terms, uint64_t *largest_region) {
    struct our_ibv_device_attr device;
    struct our_ibv_port_attr port = {0};
    int error = lib.ibv_query_device(id->verbs, &device);
    if (error != 0 || (error = lib.ibv_query_port(id->verbs, id->port_num, &port)) != 0) {
        return error;
    }
    enum { ENOUGH_READS = 16 };
    terms->largest_message = port.max_msg_sz;
    terms->reads = least(least(device.max_qp_rd_atom, device.max_qp_init_rd_atom), ENOUGH_READS);
    *largest_region = device.max_mr_size;
    return 0;
}

struct our_ibv_context **rv_hold_cards(int *count) {
    static struct our_ibv_context **volatile held; /* so that a leak checker sees it is in use */
    return held = lib.rdma_get_devices(count);
}

/* A card may take such a registration and yet fail at the first fault of a read or a write. */
bool rv_pages_on_demand(struct our_ibv_context *context) {
    enum { NEEDED = OUR_IBV_ODP_SUPPORT_WRITE | OUR_IBV_ODP_SUPPORT_READ };
    if ((uintptr_t)context->abi_compat != UINTPTR_MAX) {
        return false;
    }
    struct our_verbs_context *whole =
        (void *)((char *)context - offsetof(struct our_verbs_context, context));
    struct our_ibv_device_attr_ex device = {0};
    return whole->sz >= sizeof *whole && whole->query_device_ex != NULL &&
           whole->query_device_ex(context, NULL, &device, sizeof device) == 0 &&
           device.general_caps & OUR_IBV_ODP_SUPPORT && (device.rc_odp_caps & NEEDED) == NEEDED;
}

int rv_open_domain(struct our_ibv_context *context, struct our_ibv_pd **domain) {
    return check((*domain = lib.ibv_alloc_pd(context)) != NULL);
}

void rv_close_domain(struct our_ibv_pd *domain) { lib.ibv_dealloc_pd(domain); }

int rv_register(struct our_ibv_pd *domain, uintptr_t address, size_t size, int access, int dma_buf,
                uint64_t offset, struct our_ibv_mr **region) {
    if (dma_buf >= 0 && lib.ibv_reg_dmabuf_mr == NULL) {
        return EOPNOTSUPP;
    }
    *region = dma_buf >= 0 ? lib.ibv_reg_dmabuf_mr(domain, offset, size, address, dma_buf, access)
                           : lib.ibv_reg_mr(domain, (void *)address, size, access);
    return check(*region != NULL);
}

void rv_deregister(struct our_ibv_mr *region) { lib.ibv_dereg_mr(region); }

static int post_receives(rv_queue *queue) {
    struct our_ibv_sge pieces[64];
    struct our_ibv_recv_wr requests[64], *first = NULL, *refused;
    for (int n = 0; queue->unposted != 0; queue->unposted &= queue->unposted - 1, n++) {
        uint64_t slot = __builtin_ctzll(queue->unposted);
        pieces[n] = (struct our_ibv_sge){queue->slots + slot * queue->slot_size, queue->slot_size,
                                         queue->key};
        requests[n] = (struct our_ibv_recv_wr){slot, first, &pieces[n], 1};
        first = &requests[n];
    }
    return first == NULL ? 0 : queue->id->verbs->post_recv(queue->id->qp, first, &refused);
}

int rv_open_queue(rv_queue *queue, struct our_ibv_pd *domain, uint32_t sends, uint32_t receives) {
    struct our_ibv_context *context = queue->id->verbs;
    if ((queue->notifications = lib.ibv_create_comp_channel(context)) == NULL ||
        (queue->cq = lib.ibv_create_cq(context, sends + receives, NULL, queue->notifications, 0)) ==
            NULL) {
        return last_error();
    }
    /* No call tells how much a device sends inline, but creation fails if it is asked for more. */
    for (uint32_t wanted = 128; queue->id->qp == NULL; wanted /= 2) {
        struct our_ibv_qp_init_attr attributes = {
            .send_cq = queue->cq,
            .recv_cq = queue->cq,
            .max_send_wr = sends,
            .max_recv_wr = receives,
            .max_send_sge = 1,
            .max_recv_sge = 1,
            .max_inline_data = wanted,
            .qp_type = OUR_IBV_QPT_RC,
        };
        if (lib.rdma_create_qp(queue->id, domain, &attributes) != 0 &&
            (wanted == 0 || last_error() != EINVAL)) {
            return last_error();
        }
        queue->inline_limit = attributes.max_inline_data;
    }
    int error = unblock(queue->notifications->fd);
    return error != 0 ? error : post_receives(queue);
}

void rv_close_queue(rv_queue *queue) {
    if (queue->id->qp != NULL) {
        lib.rdma_disconnect(queue->id);
        lib.rdma_destroy_qp(queue->id);
    }
    if (queue->cq != NULL) {
        lib.ibv_destroy_cq(queue->cq);
    }
    if (queue->notifications != NULL) {
        lib.ibv_destroy_comp_channel(queue->notifications);
    }
}

int rv_post(rv_queue *queue, int opcode, uint64_t id, uintptr_t local, uint32_t size, uint32_t key,
            uint64_t peer, uint32_t peer_key_or_credits) {
    struct our_ibv_sge piece = {local, size, key};
    struct our_ibv_send_wr *refused, request = {
                                         .wr_id = id,
                                         .sg_list = &piece,
                                         .num_sge = size > 0, /* A piece of no bytes means 2 GiB. */
                                         .opcode = opcode,
                                         .send_flags = OUR_IBV_SEND_SIGNALED,
                                     };
    if (opcode == OUR_IBV_WR_SEND_WITH_IMM) {
        request.imm_data = htonl(peer_key_or_credits);
        request.send_flags |= size > 0 && size <= queue->inline_limit ? OUR_IBV_SEND_INLINE : 0;
    } else {
        request.remote_addr = peer;
        request.rkey = peer_key_or_credits;
    }
    int error = post_receives(queue); /* before the credits for them go out */
    return error != 0 ? error : queue->id->verbs->post_send(queue->id->qp, &request, &refused);
}

int rv_poll(rv_queue *queue, bool arm) {
    struct our_ibv_context *context = queue->id->verbs;
    queue->completed = 0;
    int error = post_receives(queue);
    if (error != 0 || (arm && (error = context->req_notify_cq(queue->cq, 0)) != 0)) {
        return error;
    }
    int count = context->poll_cq(queue->cq, RV_COMPLETIONS, queue->completions);
    for (; queue->completed < count; queue->completed++) {
        struct our_ibv_wc *completion = &queue->completions[queue->completed];
        completion->imm_data =
            completion->wc_flags & OUR_IBV_WC_WITH_IMM ? ntohl(completion->imm_data) : 0;
    }
    return count < 0 ? EIO : 0;
}

void rv_clear_notifications(rv_queue *queue) {
    struct our_ibv_cq *cq;
    void *context;
    while (lib.ibv_get_cq_event(queue->notifications, &cq, &context) == 0) {
        lib.ibv_ack_cq_events(cq, 1);
    }
}
