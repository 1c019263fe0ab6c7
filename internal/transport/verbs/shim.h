/* What Go calls of rdma-core. Posting and polling are inline functions there, and a call from Go
 * costs more than either, so each function here does several things. One that returns an int
 * returns 0 or an error number. */
#ifndef MCAS_VERBS_SHIM_H
#define MCAS_VERBS_SHIM_H

#include <stdbool.h>

#include "rdma_core.h"

typedef struct our_rdma_event_channel rv_channel;
typedef struct our_rdma_cm_id rv_id;

/* Returns null, or why the libraries cannot be loaded. */
const char *rv_load(bool isolated);
const char *rv_event_name(int event);
const char *rv_status_name(int status);

/* What the two ends tell each other when they connect. */
typedef struct {
    uint32_t largest_message;
    uint8_t reads; /* how many the server may have in flight */
} rv_terms;

typedef struct {
    int kind, status;
    rv_id *id;
    rv_terms terms;
} rv_event;

int rv_open_channel(rv_channel **channel);
void rv_close_channel(rv_channel *channel);
/* Acknowledges the event too. It returns EAGAIN if there is none. */
int rv_next_event(rv_channel *channel, rv_event *event);

int rv_open_id(rv_channel *channel, rv_id **id);
void rv_close_id(rv_id *id);
int rv_listen(rv_id *id, struct sockaddr *address, uint16_t *port);
int rv_resolve_address(rv_id *id, struct sockaddr *address, int timeout_ms);
int rv_resolve_route(rv_id *id, int timeout_ms);
int rv_migrate(rv_id *id, rv_channel *channel);
int rv_connect(rv_id *id, rv_terms terms);
int rv_accept(rv_id *id, rv_terms terms);
void rv_reject(rv_id *id);

int rv_query(rv_id *id, rv_terms *terms, uint64_t *largest_region);
/* Returns the cards, which then stay open for good, even after their removal. */
struct our_ibv_context **rv_hold_cards(int *count);
/* Whether the card takes page faults in the transfers that a server starts. */
bool rv_pages_on_demand(struct our_ibv_context *context);
int rv_open_domain(struct our_ibv_context *context, struct our_ibv_pd **domain);
void rv_close_domain(struct our_ibv_pd *domain);
/* With a dma_buf of -1 it registers ordinary memory. */
int rv_register(struct our_ibv_pd *domain, uintptr_t address, size_t size, int access, int dma_buf,
                uint64_t offset, struct our_ibv_mr **region);
void rv_deregister(struct our_ibv_mr *region);

enum { RV_COMPLETIONS = 32 };

/* A queue pair with its completion queue. A receive's id is its slot's number. */
typedef struct {
    rv_id *id;
    struct our_ibv_comp_channel *notifications;
    struct our_ibv_cq *cq;
    uintptr_t slots;
    uint32_t slot_size, key, inline_limit;
    uint64_t unposted; /* the slots to post before anything else is done */
    int completed;
    struct our_ibv_wc completions[RV_COMPLETIONS];
} rv_queue;

int rv_open_queue(rv_queue *queue, struct our_ibv_pd *domain, uint32_t sends, uint32_t receives);
void rv_close_queue(rv_queue *queue);
int rv_post(rv_queue *queue, int opcode, uint64_t id, uintptr_t local, uint32_t size, uint32_t key,
            uint64_t peer, uint32_t peer_key_or_credits);
/* Fills completions. It first asks for a notification, if arm is set. */
int rv_poll(rv_queue *queue, bool arm);
void rv_clear_notifications(rv_queue *queue);

#endif
