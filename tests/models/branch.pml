/*
 * Branch creation against compaction, GC, delete and reset.
 * The rules are 10 to 17, 19 and 20 of docs/internals/protocol.md. What a reset keeps is in reset.pml.
 *
 * safe   No DELETE is ever sent for an object that a live branch references.
 * fresh  A new branch has every commit its parent made before it was asked for.
 *
 * Three names hold four timelines:
 *   0  the root, under name 0, with layers A, B, C and log entries E0, E1
 *   1  a child of the root, under name 1, which may write layer X
 *   2  a child of any branch, also under name 1: a rival, a retry, a
 *      re-creation after delete, or a reset
 *   3  a child of name 1, under name 2: the grandchild
 *
 * Each step is one store request. A process may stop before any step, which
 * also stands for a request that lands late or never. After its DELETE is
 * sent, an object or pin may be seen or missed by each reader, for ever.
 * A LIST reads one key at a time. Fencing is taken from fence.pml: only the
 * current epoch appends or publishes.
 *
 * LARGE lets one of the root's uploads be a large commit. Each NO_* switch removes one rule. See check.sh.
 */

#ifndef T2
#define T2 0 /* is there a timeline 2? */
#endif
#ifndef T3
#define T3 1 /* is there a timeline 3? */
#endif
#ifndef LOG
#define LOG 2 /* log entries of the root: 0 to 2 */
#endif
#ifndef UPLOADS
#define UPLOADS 2 /* compactions of the root: 0 to 2 */
#endif

#ifdef LARGE
#define LARGE_COMMITS true
#else
#define LARGE_COMMITS false
#endif

/* Sets of objects are bit masks. */
#define E0 1
#define E1 2
#define A  4
#define B  8
#define C  16
#define X  32
#define ENTRIES(from, to) (((1 << (to)) - 1) & ~((1 << (from)) - 1))
#define OWN(t)  (t == 0 -> E0 | E1 | A | B | C : (t == 1 -> X : 0))
#define NAME(t) (t == 0 -> 0 : (t == 3 -> 2 : 1))
#define NONE 9

typedef Record {
	byte rev;             /* 0: absent */
	byte timeline = NONE; /* NONE: absent, or a tombstone */
	byte refs;            /* its layers, and the log entries that it inherits */
	byte mark;            /* the layers named at or below its (epoch, sequence) */
	bool removed          /* NO_KEEP_TOMBSTONES only */
}

typedef Pin {
	byte parent = NONE; /* the timeline it is filed under; NONE: not yet written */
	byte refs;
	byte rev;           /* the version of the child's record that is to be replaced */
	bool deleted        /* a DELETE was sent */
}

Record rec[3];
Pin    pin[4];           /* by the child's timeline */
byte   floor, tail;      /* the root's log */
bool   clean = true;     /* the root is Cold */
byte   large_at = NONE;  /* where its log ended at its large commit */
byte   written = A;      /* objects ever written */
byte   deleted;          /* the object for which a DELETE was sent */

hidden byte safe, fresh, witness;

/* A live record also references its own log from the floor on. */
#define REFS(n) (rec[n].refs | (rec[n].timeline == 0 -> ENTRIES(floor, LOG) : 0))

/* Every write raises the revision. A CAS on version 0 is create-if-absent. */
#define VERSION(n) (rec[n].removed -> 0 : rec[n].rev)
inline rewrite(Name) { rec[Name].rev++; rec[Name].removed = false }

inline tombstone(Name) {
	rec[Name].timeline = NONE; rec[Name].refs = 0; rec[Name].mark = 0; rewrite(Name)
}

/* The root's writers. Nobody replaces this record, so its revision is not kept. */
#define ROOT (rec[0].timeline == 0)
#define CAN_UPLOAD (UPLOADS > (written & C -> 2 : (written & B -> 1 : 0)))
active proctype root()
{
	byte upload, reach;
	d_step { rec[0].timeline = 0; rec[0].refs = A; rec[0].mark = A }
	do
	:: d_step { ROOT && clean && (tail < LOG || CAN_UPLOAD) -> clean = false }
	:: d_step { ROOT && !clean && tail < LOG -> written = written | (1 << tail); tail++ }
	:: d_step {
		ROOT && !clean && !upload && CAN_UPLOAD ->
		upload = (written & B -> C : B); reach = tail; written = written | upload
	   }
	/* Publish it as a delta, or as an image that replaces the other layers. */
	:: d_step { ROOT && upload -> rec[0].refs = rec[0].refs | upload; rec[0].mark = rec[0].mark | upload; floor = reach; upload = 0; reach = 0 }
	:: d_step { ROOT && upload -> rec[0].refs = upload; rec[0].mark = rec[0].mark | upload; floor = reach; upload = 0; reach = 0 }
#ifdef LARGE
	/* Or it is a commit of its own, on top of a log that is all in layers. */
	:: d_step {
		ROOT && upload && floor == tail && large_at == NONE ->
		rec[0].refs = rec[0].refs | upload; rec[0].mark = rec[0].mark | upload; large_at = tail; upload = 0; reach = 0
	   }
#endif
	/* A takeover leaves the upload behind. */
	:: d_step { ROOT && upload -> rec[0].mark = rec[0].mark | upload; upload = 0; reach = 0 }
	:: d_step { ROOT && !clean && !upload && floor == tail -> clean = true }
	:: d_step { ROOT -> tombstone(0); upload = 0; reach = 0; floor = 0; clean = false }
	od
}

/* The other branches' writers, and users who delete. */
#define UNPUBLISHED (rec[1].timeline == 1 && (written & X) && !rec[1].mark)
active proctype others()
{
	do
	:: d_step { rec[1].timeline == 1 && !(written & X) -> written = written | X }
	:: d_step { UNPUBLISHED -> rec[1].refs = rec[1].refs | X; rec[1].mark = X; rewrite(1) }
	:: d_step { UNPUBLISHED -> rec[1].refs = X; rec[1].mark = X; rewrite(1) }
	:: d_step { rec[1].timeline != NONE -> tombstone(1) }
	:: d_step { rec[2].timeline != NONE -> tombstone(2) }
#ifdef NO_KEEP_TOMBSTONES
	:: d_step { rec[1].timeline == NONE && rec[1].rev == 1 -> rec[1].removed = true }
#endif
	od
}

inline put_pin() {
	pin[t].parent == NONE || pin[t].deleted ->
	pin[t].parent = parent; pin[t].refs = refs; pin[t].rev = rev
}

/* Is the parent's record as it was? */
#define SAME_LAYERS (rec[from].timeline == parent && rec[from].refs == layers)
#define SAME_FLOOR  (parent != 0 || floor == first)
#define STILL_CLEAN (!was_clean || clean)
#if defined(NO_REREAD)
#define UNCHANGED true
#elif defined(NO_SAME_TIMELINE)
#define UNCHANGED (rec[from].refs == layers && SAME_FLOOR && STILL_CLEAN)
#elif defined(NO_SAME_LAYERS)
#define UNCHANGED (rec[from].timeline == parent && SAME_FLOOR && STILL_CLEAN)
#elif defined(NO_NEW_LAYERS) /* let the parent have gained a layer */
#define UNCHANGED (rec[from].timeline == parent && !(layers & ~rec[from].refs) && SAME_FLOOR && STILL_CLEAN)
#elif defined(NO_SAME_FLOOR) /* ask only that all be referenced still */
#define UNCHANGED (rec[from].timeline == parent && !(refs & ~REFS(from)) && (!was_clean || (clean && SAME_FLOOR)))
#elif defined(NO_STILL_CLEAN)
#define UNCHANGED (SAME_LAYERS && SAME_FLOOR)
#else
#define UNCHANGED (SAME_LAYERS && SAME_FLOOR && STILL_CLEAN)
#endif

inline forget_parent() { from = 0; parent = 0; layers = 0; first = 0; was_clean = false }

inline get_parent(Name) {
	from = Name; parent = rec[Name].timeline; layers = rec[Name].refs; refs = layers;
	first = (parent == 0 -> floor : 0); last = first; was_clean = (parent == 0 && clean);
	lacks_large = (parent == 0 && large_at == NONE && LARGE_COMMITS)
}

proctype create(byte t)
{
	byte from, parent, layers, refs, first, last, rev, needed;
	bool was_clean, stale, lacks_large;

	/* 1. GET the parent. The request may come after this: a cached record. */
	if
	:: d_step { t != 3 && ROOT -> get_parent(0) }
	:: d_step { t != 1 && rec[1].timeline != NONE -> get_parent(1) }
	:: d_step { t == 2 && rec[2].timeline != NONE -> get_parent(2) }
	fi;
	/* The request comes. GET the child's record, to learn the version to replace. */
	atomic { needed = (parent == 0 -> tail : 0); rev = VERSION(NAME(t)); stale = lacks_large && large_at != NONE }

	/*
	 * 2. Unless the parent is clean, inherit its log to the end of a LIST. That has every entry from
	 * before the request, and perhaps later ones. Below the floor, any entry may be gone.
	 */
	do
	:: d_step { parent == 0 && !was_clean && last < tail -> refs = refs | (1 << last); last++ }
	:: atomic {
		parent != 0 || was_clean || last >= needed || last < floor || !ROOT ->
		/* Nor may it inherit an entry that follows a large commit which it lacks. */
		stale = stale || last < needed || (lacks_large && last > large_at);
		lacks_large = false; last = 0; needed = 0; break
	   }
	od;

	/* 3. Create the pin.  4. GET the parent again. */
#if defined(PIN_IN_RECORD) /* one CAS on the parent does both */
	atomic { UNCHANGED -> put_pin(); forget_parent() }
#elif defined(NO_PIN_FIRST) /* both are sent at once */
	UNCHANGED;
	atomic { put_pin(); forget_parent() }
#else
	atomic { put_pin() }
	atomic { UNCHANGED -> forget_parent() }
#endif

	/* 5. One CAS publishes the child. */
	d_step {
		VERSION(NAME(t)) == rev ->
		rewrite(NAME(t)); rec[NAME(t)].timeline = t; rec[NAME(t)].refs = refs; rec[NAME(t)].mark = 0;
		fresh = !stale;
		assert(fresh);
		refs = 0; rev = 0
	}
}

/* A LIST looks at the pins one step at a time. */
#if T2 && T3
#define LIST_2_3(F) F(2); F(3)
#elif T2
#define LIST_2_3(F) F(2)
#else
#define LIST_2_3(F) F(3)
#endif

/* A LIST of the pins under timeline t can miss pin p. */
#define MISSES(p) (pin[p].parent != t || pin[p].deleted)

#ifdef NO_MARK
#define PAST true
#else
#define PAST (object & (rec[NAME(t)].mark | E0 | E1))
#endif
#define DROPPED     (rec[NAME(t)].timeline != t || (!(object & REFS(NAME(t))) && PAST))
#define UNPINNED(p) (MISSES(p) || !(object & pin[p].refs))

/*
 * GC: LIST a timeline's objects, GET its record, LIST its pins, DELETE the rest.
 * Passes do not affect each other, and objects are judged one by one, so one
 * pass over any one object stands for any number of collectors.
 */
proctype gc()
{
	byte object, t;
	atomic {
		if
		:: object = E0 :: object = E1 :: object = A :: object = B :: object = C
		:: object = X; t = 1
		fi
	}
#ifndef NO_OBJECTS_FIRST
	written & object;
#endif
#if defined(PIN_IN_RECORD)
	DROPPED && UNPINNED(1) && UNPINNED(2) && UNPINNED(3);
#elif defined(NO_RECORD_FIRST)
	UNPINNED(1); LIST_2_3(UNPINNED); DROPPED;
#elif defined(NO_PINS)
	DROPPED;
#else
	DROPPED; UNPINNED(1); LIST_2_3(UNPINNED);
#endif
	d_step { written & object -> deleted = object }
}

#define PENDING (VERSION(NAME(t)) == pin[t].rev)
#define IN_USE  (rec[NAME(t)].timeline == t && (rec[NAME(t)].refs & ~OWN(t)))
#if defined(NO_ABORT_FIRST)
#define DONE_WITH (!IN_USE)
#elif defined(NO_CHILD_CHECK)
#define DONE_WITH (!PENDING)
#else
#define DONE_WITH (!PENDING && !IN_USE)
#endif
#define LISTED (pin[t].parent != NONE)

/* Removes the pin of timeline t: GET the child's record, LIST the pins under t, DELETE. */
proctype unpin(byte t)
{
#if defined(NO_GRANDCHILD_CHECK)
	d_step { LISTED && DONE_WITH -> pin[t].deleted = true }
#elif defined(NO_CHILD_FIRST)
	LISTED; LIST_2_3(MISSES);
	d_step { DONE_WITH -> pin[t].deleted = true }
#else
	LISTED && DONE_WITH;
#if T2 && T3
	MISSES(2);
#endif
	d_step { MISSES((T3 -> 3 : 2)) -> pin[t].deleted = true }
#endif
}

proctype monitor()
{
	do
	:: d_step {
		safe = !(deleted & (REFS(0) | REFS(1) | REFS(2)));
		assert(safe);
		/* Witnesses: these must fail, or the model is too weak to mean anything. */
#if WITNESS == 1 /* only the grandchild is left, and it reads the root's log */
		witness = !(!ROOT && rec[1].timeline == NONE && rec[2].refs == (A | E0 | X) && deleted == B);
		assert(witness);
#elif WITNESS == 2 /* what a grandchild once read is collected in the end */
		witness = !(deleted == A && pin[3].refs == (A | E0 | X) && rec[2].rev == 2 && pin[3].rev == 0);
		assert(witness);
#endif
	   }
	od
}

/* Anyone may abort a creation, by rewriting the child's record at a higher revision. */
#define ABORT(t) :: d_step { pin[t].parent != NONE && VERSION(NAME(t)) == pin[t].rev -> rewrite(NAME(t)) }

init
{
	atomic {
		ROOT;
		run create(1); run unpin(1);
#if defined(NO_FRESH_ID) /* a retry uses the timeline id of the first try */
		run create(1);
#elif T2
		run create(2); run unpin(2);
#endif
#if T3
		run create(3); run unpin(3);
#endif
		run gc(); run monitor()
	}
	do
	ABORT(1)
	ABORT(2)
	ABORT(3)
	od
}
