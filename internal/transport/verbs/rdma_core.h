/* The part of rdma-core's stable ABI that we use, so that the project builds without its headers.
 * Each name is rdma-core's with our_ before it. A struct that only the library allocates ends at
 * the last field that we read. A test compares all of this with the real headers. */
#ifndef MCAS_RDMA_CORE_H
#define MCAS_RDMA_CORE_H

#include <pthread.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/socket.h>

enum {
    OUR_IBV_TRANSPORT_IB = 0,
    OUR_IBV_QPT_RC = 2,
    OUR_IBV_WR_RDMA_WRITE = 0,
    OUR_IBV_WR_SEND_WITH_IMM = 3,
    OUR_IBV_WR_RDMA_READ = 4,
    OUR_IBV_SEND_SIGNALED = 2,
    OUR_IBV_SEND_INLINE = 8,
    OUR_IBV_WC_SUCCESS = 0,
    OUR_IBV_WC_WR_FLUSH_ERR = 5,
    OUR_IBV_WC_WITH_IMM = 2,
    OUR_IBV_ACCESS_LOCAL_WRITE = 1,
    OUR_IBV_ACCESS_REMOTE_WRITE = 2,
    OUR_IBV_ACCESS_REMOTE_READ = 4,
    OUR_IBV_ACCESS_ON_DEMAND = 64,
    OUR_IBV_ODP_SUPPORT = 1,
    OUR_IBV_ODP_SUPPORT_WRITE = 4,
    OUR_IBV_ODP_SUPPORT_READ = 8,
    OUR_IBV_FORK_DISABLED = 0,
    OUR_RDMA_PS_TCP = 0x106,
    OUR_RDMA_CM_EVENT_ADDR_RESOLVED = 0,
    OUR_RDMA_CM_EVENT_ROUTE_RESOLVED = 2,
    OUR_RDMA_CM_EVENT_CONNECT_REQUEST = 4,
    OUR_RDMA_CM_EVENT_ESTABLISHED = 9,
    OUR_RDMA_CM_EVENT_DEVICE_REMOVAL = 11,
    OUR_RDMA_CM_EVENT_ADDR_CHANGE = 14,
};

struct our_ibv_cq;
struct our_ibv_qp;
struct our_ibv_pd;

struct our_ibv_device {
    void *unused_operations[2];
    int node_type, transport_type;
    char name[64];
};

struct our_ibv_sge {
    uint64_t addr;
    uint32_t length, lkey;
};

struct our_ibv_send_wr {
    uint64_t wr_id;
    struct our_ibv_send_wr *next;
    struct our_ibv_sge *sg_list;
    int num_sge, opcode;
    unsigned send_flags;
    uint32_t imm_data;
    uint64_t remote_addr;
    uint32_t rkey;
    uint32_t unused[19];
};

struct our_ibv_recv_wr {
    uint64_t wr_id;
    struct our_ibv_recv_wr *next;
    struct our_ibv_sge *sg_list;
    int num_sge;
};

struct our_ibv_wc {
    uint64_t wr_id;
    int status, opcode;
    uint32_t vendor_err, byte_len, imm_data, qp_num, src_qp, wc_flags;
    uint16_t unused[3];
};

struct our_ibv_context {
    struct our_ibv_device *device;
    void *unused_before_poll[11];
    int (*poll_cq)(struct our_ibv_cq *, int, struct our_ibv_wc *);
    int (*req_notify_cq)(struct our_ibv_cq *, int);
    void *unused_before_post[12];
    int (*post_send)(struct our_ibv_qp *, struct our_ibv_send_wr *, struct our_ibv_send_wr **);
    int (*post_recv)(struct our_ibv_qp *, struct our_ibv_recv_wr *, struct our_ibv_recv_wr **);
    void *unused_after_post[5];
    int cmd_fd;
    int unused_numbers[2];
    pthread_mutex_t unused_mutex;
    void *abi_compat; /* All its bits are set if this is the end of a verbs_context. */
};

struct our_ibv_comp_channel {
    struct our_ibv_context *context;
    int fd;
};

struct our_ibv_mr {
    struct our_ibv_context *context;
    struct our_ibv_pd *pd;
    void *addr;
    size_t length;
    uint32_t handle, lkey, rkey;
};

struct our_ibv_device_attr {
    uint64_t unused_identity[10];
    uint64_t max_mr_size;
    uint32_t unused_limits[14];
    int max_qp_rd_atom;
    int unused_limits_too[2];
    int max_qp_init_rd_atom;
    uint32_t unused[18];
};

struct our_ibv_device_attr_ex {
    struct our_ibv_device_attr orig_attr;
    uint32_t unused_mask;
    uint64_t general_caps;
    uint32_t rc_odp_caps;
    uint32_t unused[35];
};

/* It grows at its start, so this is its end. */
struct our_verbs_context {
    int (*query_device_ex)(struct our_ibv_context *, const void *, struct our_ibv_device_attr_ex *,
                           size_t);
    void *unused_operations[10];
    uint64_t unused;
    size_t sz;
    struct our_ibv_context context;
};

struct our_ibv_port_attr {
    int state;
    uint32_t unused_before[4];
    uint32_t max_msg_sz;
    uint32_t unused[16]; /* It has grown before, so there is room to spare. */
};

struct our_ibv_qp_init_attr {
    void *qp_context;
    struct our_ibv_cq *send_cq, *recv_cq;
    void *srq;
    uint32_t max_send_wr, max_recv_wr, max_send_sge, max_recv_sge, max_inline_data;
    int qp_type, sq_sig_all;
};

struct our_rdma_event_channel {
    int fd;
};

struct our_rdma_cm_id {
    struct our_ibv_context *verbs;
    struct our_rdma_event_channel *channel;
    void *context;
    struct our_ibv_qp *qp;
    uint64_t unused_route[39];
    int ps;
    uint8_t port_num;
};

struct our_rdma_conn_param {
    const void *private_data;
    uint8_t private_data_len, responder_resources, initiator_depth, flow_control, retry_count,
        rnr_retry_count, srq;
    uint32_t qp_num;
};

struct our_rdma_cm_event {
    struct our_rdma_cm_id *id, *listen_id;
    int event, status;
    struct our_rdma_conn_param conn;
};

#endif
