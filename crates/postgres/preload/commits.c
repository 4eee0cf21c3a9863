/* No commit is reported, or seen by another session, before the standby has confirmed it.
 *
 * The server makes a commit visible only after that wait. But it skips the wait under `synchronous_commit = off`
 * or `local`, and cuts it short for a cancel, a timeout or a terminate. */

#include <sys/prctl.h>

#include "guard.h"

static bool is_committing;
static int level_of_session;
static sigset_t mask_of_session;

static void set_level(int level) {
    synchronous_commit = level;
    assign_synchronous_commit(level, NULL);
}

static void begin_commit(void) {
    /* A timeout is a SIGINT too. SIGQUIT stays open, since it ends every session with nothing said. */
    sigset_t interrupts;
    sigemptyset(&interrupts);
    sigaddset(&interrupts, SIGINT);
    sigaddset(&interrupts, SIGTERM);
    sigprocmask(SIG_BLOCK, &interrupts, &mask_of_session);
    level_of_session = synchronous_commit;
    is_committing = true;
    set_level(SYNCHRONOUS_COMMIT_ON);

    /* One that came before the block would still end the wait. Here it rolls the transaction back. */
    if (InterruptPending) {
        ProcessInterrupts();
    }
}

static void end_commit(void) {
    is_committing = false;
    set_level(level_of_session);
    sigprocmask(SIG_SETMASK, &mask_of_session, NULL);
}

/* The postmaster's death ends the wait too, so no session may live on to see that commit. */
static void die_with_postmaster(void) {
    static bool is_set;
    if (!is_set) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        is_set = true;
    }
}

static void on_transaction(int event, void *argument) {
    (void)argument;
    /* A session's first transaction is its login. */
    die_with_postmaster();
    if (event == EVENT_PRE_COMMIT && GetTopTransactionIdIfAny() != 0) {
        begin_commit();
    } else if ((event == EVENT_COMMIT || event == EVENT_ABORT) && is_committing) {
        end_commit();
    }
}

void commits_start(void) {
    /* Before 15.13, 16.9 and 17.5, no commit waits until the checkpointer has got round to this. */
    SyncRepUpdateSyncStandbysDefined();
    RegisterXactCallback(on_transaction, NULL);
}
