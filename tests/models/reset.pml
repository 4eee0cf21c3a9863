/*
 * Resets and the timelines that they keep, against branch creation, readers and GC.
 * The rules are 10 to 17 of docs/internals/protocol.md.
 *
 * safe       No DELETE is ever sent for an object that a live branch, a kept
 *            timeline or a reader references.
 * reachable  No DELETE is ever sent for a pin that holds the way to a kept timeline.
 *
 * One name has up to three timelines, and another has one:
 *   0     the first, with layers A and B
 *   1, 2  resets, which may race; 1 may write layer X
 *   3     a child, or with READER a reader, which pins and publishes nothing
 * Each of 1 to 3 starts from the present timeline or from one that is kept.
 *
 * Steps and DELETEs are as in branch.pml, which also has the log and the mark.
 * A link keeps nothing, so a pin that becomes one is a deleted pin here.
 *
 * Each NO_* switch removes one rule. See check.sh.
 */

/* Sets of objects are bit masks. */
#define A 1
#define B 2
#define X 4
#define OWN(t) (t == 0 -> A | B : (t == 1 -> X : 0))
#define NONE 9

typedef Pin {
	byte under = NONE; /* NONE: not yet written */
	byte refs;
	bool deleted       /* a DELETE was sent */
}

/* The record of the name that is reset. */
byte rev = 1;
byte present;   /* NONE: a tombstone */
byte kept_from; /* 0: no former timeline is kept */

byte born[3];   /* the revision that is to name a timeline first */
bool lived[3];  /* it did */
byte refs[4];   /* a timeline's layers: now, or when it ended */
bool settled;   /* the child's record has passed the birth of timeline 3 */
Pin  pin[4];    /* by claimant */
byte written = A | B;
byte deleted;   /* the object for which a DELETE was sent */

hidden byte safe, reachable, witness;

#define KEEPS(t) (present != NONE && kept_from && kept_from <= born[t] && born[t] < born[present])
#define SHOWS(t) (present == t || (lived[t] && KEEPS(t)))

/* A state at the head, or an earlier one that has only A. */
#define FROM(s) \
	:: d_step { SHOWS(s) -> source = s; heir = refs[s]; read_record() } \
	:: d_step { SHOWS(s) && (refs[s] & A) -> source = s; heir = A; read_record() }

inline read_record() {
	was_present = (source == present); layers = refs[source];
	if
	:: t < 3 -> born[t] = rev + 1
	:: else
	fi
}

#ifdef NO_STILL_KEPT
#define STILL_KEPT true
#else
#define STILL_KEPT KEEPS(source)
#endif

proctype start(byte t)
{
	byte source, layers, heir;
	bool was_present;

	if
	FROM(0)
	FROM(1)
	FROM(2)
	fi;
#ifdef NO_READER_PIN
	d_step { pin[t].under = source; pin[t].refs = (t < 3 -> heir : 0) }
#else
	d_step { pin[t].under = source; pin[t].refs = heir }
#endif
	/* Rule 12. */
	d_step {
		(was_present -> present == source && refs[source] == layers : STILL_KEPT) ->
		source = 0; layers = 0; was_present = false
	}
	/* Rule 13. */
	if
	:: d_step {
		t < 3 && rev + 1 == born[t] ->
		kept_from = (kept_from -> kept_from : born[present]);
		rev++; present = t; lived[t] = true; refs[t] = heir; heir = 0
	   }
	:: d_step { t == 3 && !settled -> settled = true; refs[3] = heir; heir = 0 }
	fi
}

/* Maintenance stops keeping all before timeline t. */
#define FORGET(t) \
	:: d_step { SHOWS(t) && kept_from && kept_from < born[t] -> kept_from = (present == t -> 0 : born[t]); rev++ }
#define PENDING(t) (t < 3 -> rev < born[t] : !settled)

proctype others()
{
	do
	/* Timeline 1 publishes X, as a delta or as an image. */
	:: d_step { present == 1 && !(written & X) -> written = written | X; refs[1] = refs[1] | X; rev++ }
	:: d_step { present == 1 && !(written & X) -> written = written | X; refs[1] = X; rev++ }
	FORGET(1)
	FORGET(2)
	/* A stalled creation is stopped. A reader's pin goes only when the reader has done. */
	:: d_step { (pin[1].under != NONE && PENDING(1)) || (pin[2].under != NONE && PENDING(2)) -> rev++ }
#ifndef READER
	:: d_step { pin[3].under != NONE && !settled -> settled = true }
#endif
	/* Deletes, and the reader's end. */
	:: d_step { present != NONE -> present = NONE; kept_from = 0; rev++ }
	:: d_step { refs[3] -> refs[3] = 0 }
	od
}

/* A LIST of the pins under timeline t can miss pin p. */
#define MISSES(p)   (pin[p].under != t || pin[p].deleted)
#define UNPINNED(p) (MISSES(p) || !(object & pin[p].refs))

#ifdef NO_KEEP_FORMER
#define DROPPED (present != t || !(object & refs[t]))
#else
#define DROPPED (present == t -> !(object & refs[t]) : !KEEPS(t))
#endif

/* One pass over one object stands for any number of collectors. */
proctype gc()
{
	byte object, t;
	atomic {
		if
		:: object = A :: object = B :: object = X; t = 1
		fi
	}
	written & object;
	DROPPED; UNPINNED(1); UNPINNED(2); UNPINNED(3);
	deleted = object
}

#define INHERITS (refs[t] & ~OWN(t))
#if defined(NO_FORMER_PINS)
#define NEEDED (present == t && (INHERITS || kept_from))
#elif defined(NO_WAY_BACK)
#define NEEDED ((present == t && INHERITS) || KEEPS(t))
#else
#define NEEDED ((present == t && (INHERITS || kept_from)) || KEEPS(t))
#endif

/* Rule 17. */
proctype unpin(byte t)
{
	pin[t].under != NONE && !PENDING(t) && (t == 3 -> !refs[3] : !NEEDED);
#ifndef NO_HEIR_CHECK
	if
	:: t < 3 -> MISSES(3 - t); MISSES(3)
	:: else
	fi;
#endif
	pin[t].deleted = true
}

#define NEEDS(t)    (SHOWS(t) -> refs[t] : 0)
#define WAY_LOST(t) (SHOWS(t) && kept_from && kept_from < born[t] && pin[t].deleted)

proctype monitor()
{
	do
	:: d_step {
		safe = !(deleted & (NEEDS(0) | NEEDS(1) | NEEDS(2) | refs[3]));
		assert(safe);
#ifndef SKIP_REACHABLE
		reachable = !WAY_LOST(1) && !WAY_LOST(2);
		assert(reachable);
#endif
		/* Witnesses: these must fail, or the model is too weak to mean anything. */
#if WITNESS == 1 /* the child reads A through a timeline that is forgotten, and B is collected */
		witness = !(present == 2 && !kept_from && pin[3].under == 1 && refs[3] == A && deleted == B);
		assert(witness);
#elif WITNESS == 2 /* after two resets, what was kept is collected in the end */
		witness = !(present == 2 && lived[1] && pin[1].refs == (A | B) && deleted == B);
		assert(witness);
#endif
	   }
	od
}

init
{
	atomic {
		born[0] = 1; lived[0] = true; refs[0] = A | B;
		run start(1); run start(2); run start(3);
		run unpin(1); run unpin(2); run unpin(3);
		run others(); run gc(); run monitor()
	}
}
