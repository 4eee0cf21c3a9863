/* Telling the writer of a commit that may have changed the roles, or made an unlogged table. */

#include "guard.h"

static bool must_notify;

void notify_at_commit(void) {
    must_notify = true;
}

static void on_transaction(int event, void *argument) {
    (void)argument;
    if (event == EVENT_COMMIT && must_notify) {
        /* The writer takes this out, and brings the branch's record up to date before it passes the commit's reply
         * on. No client can send the like, since no process has the id 0. */
        NotifyMyFrontEnd("dormouse", "", 0);
    }
    if (event == EVENT_COMMIT || event == EVENT_ABORT) {
        must_notify = false;
    }
}

void notify_start(void) {
    RegisterXactCallback(on_transaction, NULL);
}
