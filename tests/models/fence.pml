/*
 * One branch: its record, its commit log, competing writers, and GC.
 * The rules are 1 to 9, 15, 16, 19 and 20 of docs/internals/protocol.md.
 *
 * P1  Every acknowledged history is a prefix of what the store holds. After a
 *     delete it is a prefix of what the store held at the delete.
 * P2  It is also a prefix of what each later writer starts from, whether the
 *     acknowledgement comes before or after that start.
 * P3  Once a writer serves, no earlier epoch adds to the log ahead of it.
 *
 * Sending a request and its landing are separate steps. A PUT or DELETE, once
 * sent, may land at any time, any number of times, or never. Any process may
 * stop at any step, which stands for both a crash and a pause. There are no
 * clocks: a lease can be taken at any moment. So clearing a dead holder's lease,
 * or an unclean release, only makes each CAS in flight one that never lands.
 *
 * LARGE adds large commits. Each NO_* switch removes one rule. See check.sh.
 */

#ifndef W
#define W 3 /* writers, one epoch each */
#endif
#ifndef N
#define N 5 /* log positions, at most 7 */
#endif
#ifndef K
#define K 2 /* commits per writer; W * K is at most 15 */
#endif

/* An entry is an epoch and a commit id. A fence has id 0. */
#define EMPTY       0
#define ENTRY(e, c) ((e) * 16 + (c))
#define EPOCH(x)    ((x) / 16)
#define ID(x)       ((x) % 16)

/* A history is a sequence of commit ids, one hex digit each. */
#define APPLY(h, x)  (ID(x) == 0 -> (h) : (h) * 16 + ID(x))
#define PREFIX(a, b) (a == b || a == b >> 4 || a == b >> 8 || a == b >> 12 || \
                      a == b >> 16 || a == b >> 20 || a == b >> 24 || a == 0)

typedef Record {
	byte epoch;
	byte nonce;  /* who acquired this epoch */
	byte floor;  /* the first position that the layers do not hold */
	int  layers; /* the history below the floor */
	bool clean;  /* no writer, and nothing at or above the floor */
	bool dead    /* a tombstone */
}

/* The store. */
Record rec;
byte   slot[N];

/* Requests on their way. */
byte   put[W * N];
bool   del[N];
Record cas[W]; /* against the current version; epoch 0 means none */
bool   won[W]; /* a CAS landed, and its reply may yet arrive */

byte epoch[W];
byte turn = W;  /* writers are alike, so they read the record in order */
bool killed[W]; /* used by the FREE_* variants only */

/* For the properties only. */
int  acked[W], start[W];
bool served[W];
byte top, top_from; /* the newest epoch to serve, and its first position */

hidden byte i, j, p1, p2, p3, witness;
hidden int  stored;

#define me _pid

inline send_cas(Epoch, Nonce, Floor, Layers, Clean, Dead) {
	cas[me].epoch = Epoch; cas[me].nonce = Nonce; cas[me].floor = Floor;
	cas[me].layers = Layers; cas[me].clean = Clean; cas[me].dead = Dead
}

/* No version of the record repeats, so equal content is an equal version. */
#define UNCHANGED (rec.epoch + 1 == epoch[me] && rec.floor == next && \
                   rec.layers == view && rec.clean == clean && !rec.dead)
#define MINE      (rec.epoch == epoch[me] && !rec.dead)

#ifdef NO_EPOCH_CHECK
#define MAY_UPDATE (!rec.dead)
#else
#define MAY_UPDATE (MINE && !rec.clean)
#endif

#ifdef NO_SETTLE
#define SETTLED true
#else
#define SETTLED (entry == EMPTY)
#endif

#ifdef NO_LARGE_SETTLE
#define LARGE_MAY_BEGIN true
#else
#define LARGE_MAY_BEGIN (entry == EMPTY)
#endif

#ifdef NO_DELETE_FENCE
#define DELETE_AT_ONCE true
#else
#define DELETE_AT_ONCE clean
#endif

#ifdef NO_STOP_AT_HIGHER
#define ADOPTABLE(x) (x != EMPTY && EPOCH(x) != epoch[me])
#else
#define ADOPTABLE(x) (x != EMPTY && EPOCH(x) < epoch[me])
#endif

#define TAKEN(p)       (p < N && slot[p] != EMPTY)
#define LISTED_FROM(p) (TAKEN(p) || TAKEN(p + 1) || TAKEN(p + 2) || TAKEN(p + 3) || \
                        TAKEN(p + 4) || TAKEN(p + 5) || TAKEN(p + 6))

active [W] proctype writer() provided (!killed[_pid])
{
	byte next, commits, entry;
	bool clean;
	int  view;

	/* GET the record. A long pause after this step is a cached record. */
	d_step {
		turn == me && !rec.dead -> turn++;
		epoch[me] = rec.epoch + 1;
		next = rec.floor; view = rec.layers; clean = rec.clean
	}

	/* CAS to the next epoch. A clean branch can also be deleted outright. */
	if
#ifdef NO_CLEAR_CLEAN
	:: d_step { UNCHANGED -> send_cas(epoch[me], me, next, view, clean, false) }
#else
	:: d_step { UNCHANGED -> send_cas(epoch[me], me, next, view, false, false) }
#endif
	:: d_step { UNCHANGED && DELETE_AT_ONCE -> send_cas(epoch[me], me, next, view, false, true) }
	   goto done
	fi;

	/* Learn of success from the reply, or by reading back. */
	if
	:: won[me]
#ifdef NO_NONCE
	:: MINE
#else
	:: MINE && rec.nonce == me
#endif
	fi;

	/* Unless clean: adopt the tail, put a fence after it, GET the record again. */
	if
	:: clean
#ifdef UNREAD
	/*
	 * The delete of a log that cannot be read. It adopts nothing, passes any epoch and any gap that
	 * its LIST shows, does not GET the record again, and never serves.
	 */
	:: !clean ->
		do
		:: d_step { next < N && EPOCH(slot[next]) != epoch[me] && LISTED_FROM(next) -> next++ }
#ifdef NO_UNREAD_FENCE
		:: break
#else
		:: d_step { next < N && put[me * N + next] == EMPTY -> put[me * N + next] = ENTRY(epoch[me], 0) }
		:: next < N && EPOCH(slot[next]) == epoch[me] -> break
#endif
		od;
		atomic { MAY_UPDATE -> send_cas(rec.epoch, rec.nonce, next, view, false, true) }
		goto done
#endif
	:: !clean ->
		do
		:: d_step { next < N && ADOPTABLE(slot[next]) -> view = APPLY(view, slot[next]); next++ }
#ifdef NO_FENCE
		:: next < N && slot[next] == EMPTY -> break
#else
		:: d_step { next < N && put[me * N + next] == EMPTY -> put[me * N + next] = ENTRY(epoch[me], 0) }
		:: d_step { next < N && EPOCH(slot[next]) == epoch[me] -> next++ }
		   break
#endif
#ifdef NO_RECOVER_FIRST
		:: d_step { MAY_UPDATE -> send_cas(rec.epoch, rec.nonce, next, view, true, false) }
		   goto done
#endif
		od;
#ifndef NO_REREAD
		MINE
#endif
	fi;

	atomic {
		served[me] = true; start[me] = view; clean = false;
		if
		:: epoch[me] > top -> top = epoch[me]; top_from = next
		:: else
		fi
	}

	do
	/* Commit: one PUT at a time. */
	:: d_step {
		entry == EMPTY && commits < K && next < N ->
		commits++; entry = ENTRY(epoch[me], me * K + commits);
		put[me * N + next] = entry
	   }
	/* Acknowledge once the position holds this epoch. Any other epoch ends the appends. */
	:: d_step {
		entry != EMPTY && EPOCH(slot[next]) == epoch[me] ->
		view = APPLY(view, entry); next++; entry = EMPTY;
#ifndef GET_AFTER_PUT
		acked[me] = view
#endif
	   }
#ifdef GET_AFTER_PUT
	   d_step { MINE -> acked[me] = view }
#endif
#ifdef LARGE
	/*
	 * A large commit: a layer on top of all that was acknowledged, which the record alone makes durable. It is
	 * acknowledged, and the log goes on, once the CAS is known to have landed.
	 */
	:: d_step {
		MAY_UPDATE && LARGE_MAY_BEGIN && commits < K ->
#ifdef NO_LARGE_SETTLE /* it builds on a commit whose append is still in flight */
		view = APPLY(view, entry);
#endif
		commits++; view = APPLY(view, ENTRY(epoch[me], me * K + commits));
		send_cas(rec.epoch, rec.nonce, next, view, false, false); won[me] = false;
#ifdef NO_LARGE_CONFIRM
		acked[me] = view
#endif
	   }
#ifdef NO_LARGE_BEFORE_APPEND
	   if
	   :: d_step { won[me] -> acked[me] = view }
	   :: skip
	   fi
#else
	   d_step { won[me] -> acked[me] = view }
#endif
#endif
	/* Compact: publish layers and raise the floor. */
	:: d_step { MAY_UPDATE && next > rec.floor -> send_cas(rec.epoch, rec.nonce, next, view, false, false) }
	/* Release clean. An unclean release is the same as stopping. */
	:: d_step { MAY_UPDATE && SETTLED -> send_cas(rec.epoch, rec.nonce, next, view, true, false) }
#ifndef NO_CLOSE_FIRST
	   break
#endif
	/* Delete. */
	:: d_step { MAY_UPDATE -> send_cas(rec.epoch, rec.nonce, next, view, false, true) }
	   break

#ifdef NO_SAME_BYTES /* retry with another batch */
	:: d_step {
		entry != EMPTY && commits < K ->
		commits++; entry = ENTRY(epoch[me], me * K + commits);
		put[me * N + next] = entry
	   }
#endif
#ifdef NO_ONE_AT_A_TIME /* move on before the last PUT is settled */
	:: d_step { entry != EMPTY && slot[next] == EMPTY -> view = APPLY(view, entry); next++; entry = EMPTY }
#endif
#ifdef NO_FENCED_IS_FINAL /* step over another epoch's entry */
	:: d_step {
		entry != EMPTY && slot[next] != EMPTY && slot[next] != entry && next + 1 < N ->
		next++; put[me * N + next] = entry
	   }
#endif
	od;
done:
	atomic { next = 0; commits = 0; entry = EMPTY; clean = false; view = 0 }
}

inline read_history() {
	stored = rec.layers; i = rec.floor;
	do
	:: i < N && slot[i] != EMPTY -> stored = APPLY(stored, slot[i]); i++
	:: else -> break
	od
}

inline land_cas(w) {
	read_history();
	rec.epoch = cas[w].epoch; rec.nonce = cas[w].nonce;
	rec.clean = cas[w].clean; rec.dead = cas[w].dead;
	rec.floor = (rec.dead -> N : cas[w].floor);
	rec.layers = (rec.dead -> stored : cas[w].layers);
	won[w] = true;
	/* Every other CAS in flight has now lost. */
	for (i : 0 .. W - 1) {
#ifdef NO_TOMBSTONE /* but a plain DELETE of the record cannot lose */
		if
		:: cas[i].dead && i != w
		:: else ->
#endif
		cas[i].epoch = 0; cas[i].nonce = 0; cas[i].floor = 0;
		cas[i].layers = 0; cas[i].clean = false; cas[i].dead = false
#ifdef NO_TOMBSTONE
		fi
#endif
	}
	skip
}

/* May GC delete entry x? */
#define GONE(w, x) (killed[w] || epoch[w] == 0 || epoch[w] >= EPOCH(x))
#define LAST(w, x) (killed[w] && won[w] && epoch[w] + 1 == EPOCH(x))
#if defined(NO_KEEP_FENCES)
#define FREEABLE(x) true
#elif defined(FREE_IF_ALL_DEAD) /* every earlier holder is dead; W is 3 */
#define FREEABLE(x) (ID(x) != 0 || (GONE(0, x) && GONE(1, x) && GONE(2, x)))
#elif defined(FREE_IF_LAST_DEAD) /* the holder just before is dead; W is 3 */
#define FREEABLE(x) (ID(x) != 0 || LAST(0, x) || LAST(1, x) || LAST(2, x))
#else
#define FREEABLE(x) (ID(x) != 0)
#endif

#ifdef NO_PUBLISH_FIRST /* trust a floor that was sent but has not landed */
#define BELOW_FLOOR(p) (p < rec.floor || p < cas[0].floor)
#else
#define BELOW_FLOOR(p) (p < rec.floor)
#endif

inline check() {
	read_history();
	for (i : 0 .. W - 1) {
#ifndef SKIP_P1
		p1 = PREFIX(acked[i], stored);
		assert(p1);
#endif
		for (j : 0 .. W - 1) {
			p2 = i == j || !served[j] || epoch[j] < epoch[i] || PREFIX(acked[i], start[j]);
			assert(p2)
		}
	}
#ifndef SKIP_P3
	for (i : top_from .. N - 1) {
		p3 = i < rec.floor || slot[i] == EMPTY || EPOCH(slot[i]) >= top;
		assert(p3)
	}
#endif
	/* Witnesses: these must fail, or the model is too weak to mean anything. */
#if WITNESS == 1 /* three writers commit in three positions, so with no fence */
	witness = !(acked[0] && acked[1] && acked[2] && rec.floor == 3 && rec.clean);
	assert(witness);
#elif WITNESS == 2 /* a stale fence fills the hole left by a collected commit */
	witness = !(del[0] && slot[0] == ENTRY(2, 0) && acked[0] && acked[2]);
	assert(witness);
#endif
	skip
}

#define LAND_PUT(w, p) :: d_step { p < N && put[w * N + p] != EMPTY && slot[p] == EMPTY -> slot[p] = put[w * N + p] }
#define FOR_SLOTS(F, w) F(w, 0) F(w, 1) F(w, 2) F(w, 3) F(w, 4) F(w, 5) F(w, 6)

/* GC sees a floor and an entry, and sends a DELETE. The floor only rises, so one step is enough. */
#define COLLECT(_, p) \
	:: d_step { p < N && !del[p] && BELOW_FLOOR(p) && slot[p] != EMPTY && FREEABLE(slot[p]) -> del[p] = true } \
	:: d_step { p < N && del[p] && slot[p] != EMPTY -> slot[p] = EMPTY }

#if defined(FREE_IF_ALL_DEAD) || defined(FREE_IF_LAST_DEAD)
#define KILL(w) :: d_step { won[w] && !killed[w] -> killed[w] = true }
#else
#define KILL(w)
#endif

#define REQUESTS(w) FOR_SLOTS(LAND_PUT, w) KILL(w) :: d_step { cas[w].epoch != 0 -> land_cas(w) }

active proctype store()
{
	d_step { rec.clean = true; turn = 0 }
	do
	REQUESTS(0)
	REQUESTS(1)
	REQUESTS(2)
#if W > 3
	REQUESTS(3)
#endif
	FOR_SLOTS(COLLECT, 0)
#ifdef NO_STAY_UNCLEAN /* a dead holder's lease is cleared, and the record is made clean too */
	:: d_step { !rec.clean && !rec.dead -> rec.clean = true }
#endif
	:: d_step { check() }
	od
}
