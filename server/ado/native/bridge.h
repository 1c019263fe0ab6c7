/* What Go cannot do itself: call through a function pointer, and spell const. */
#ifndef MCAS_NATIVE_BRIDGE_H
#define MCAS_NATIVE_BRIDGE_H

#include <stdlib.h>

#include <mcas_ado.h>

typedef const char native_text_t;
typedef const void *native_input_t;
typedef const mcas_pool_info_t native_pool_info_t;
typedef const mcas_ado_reference_t native_reference_t;

extern const mcas_ado_host_t native_host;

/* Returns the library's entry point, or null. Then *problem, to be freed, is the loader's complaint
 * if the library could not be opened at all. */
void *native_open(const char *path, char **problem);
const mcas_ado_plugin_t *native_describe(void *entry);

/* The state is a number in Go, since a plugin may keep anything in it. */
mcas_status_t native_launch(const mcas_ado_plugin_t *plugin, const mcas_ado_launch_t *launch,
                            uintptr_t *state);
mcas_status_t native_do_work(const mcas_ado_plugin_t *plugin, uintptr_t state,
                             const mcas_ado_work_t *work);
void native_cluster_event(const mcas_ado_plugin_t *plugin, uintptr_t state, const char *sender,
                          const char *kind, const char *message);
void native_notify(void (*upcall)(void *), uintptr_t state);
int32_t native_visit(mcas_ado_visitor_t visitor, uintptr_t context,
                     const mcas_ado_reference_t *reference);

#endif
