/*
 * Two backups of one branch, one after the other, beside its writer and GC. Either may be cut short at any step.
 * The rules are 31 to 34 of docs/internals/protocol.md.
 *
 * fresh     A backup that ends has every commit that was acknowledged before it began.
 * whole     At every moment, all that the copy's record lists is in the copy.
 * writable  At every moment, the copy's log is empty from its floor on, so that the copy can be served.
 *
 * Entry p holds commit p + 1, and layer n holds the first n commits.
 *
 * Each NO_* switch removes one rule. See check.sh.
 */

#define N 3

/* The source. */
bool entry[N + 1], layer[N + 1];
byte acknowledged, floor;

/* The copy. Its record lists the layer `its_layer`, and the entries from there up to `its_end`. */
bool its_entries[N + 1], its_layers[N + 1];
byte its_layer, its_end, its_floor = N + 1;

hidden byte fresh, whole, writable, witness, i;

inline check() {
	whole = its_layer == 0 || its_layers[its_layer];
	writable = true;
	for (i : 0 .. N) {
		whole = whole && (i < its_layer || i >= its_end || its_entries[i]);
		writable = writable && (i < its_floor || !its_entries[i])
	}
	assert(whole); assert(writable)
}

inline collect() {
	for (i : 0 .. N) {
		its_layers[i] = its_layers[i] && i == from;
		its_entries[i] = its_entries[i] && i >= from && i < end
	}
	check()
}

inline publish() {
	its_layer = from; its_end = end;
#ifdef NO_HIGH_FLOOR
	its_floor = end;
#endif
	fresh = end >= owed; assert(fresh); check()
}

proctype source()
{
	do
	:: d_step { acknowledged < N -> entry[acknowledged] = true; acknowledged++ }
	:: d_step { floor < acknowledged -> layer[acknowledged] = true; floor = acknowledged }
	:: d_step { floor > 0 && (entry[0] || layer[1] && floor > 1) -> entry[0] = false; layer[1] = floor == 1 && layer[1] }
	:: d_step { floor > 1 && (entry[1] || layer[2] && floor > 2) -> entry[1] = false; layer[2] = floor == 2 && layer[2] }
	:: d_step { floor > 2 && entry[2] -> entry[2] = false }
	od
}

proctype backup()
{
	byte runs, owed, from, end, p;

begin:
	atomic { runs < 2 -> runs++; owed = acknowledged }
again:
	from = floor;
	/* GC may have been at the log, which then looks shorter. */
	d_step { end = from; do :: entry[end] -> end++ :: else -> break od; skip }
#ifndef NO_REREAD
	if
	:: floor != from -> goto again
	:: else
	fi;
#endif
#ifdef NO_OBJECTS_FIRST
	d_step { publish() }
#endif
	if
	:: d_step { from > 0 && layer[from] -> its_layers[from] = true; check() }
	:: from > 0 && !layer[from] -> goto again
	:: from == 0
	fi;
	for (p : from .. end - 1) {
		if
		:: d_step { entry[p] -> its_entries[p] = true; check() }
		:: !entry[p] -> goto again
		:: goto begin /* cut short */
		fi
	}
	runs > 0; /* spin lets no loop end in a d_step */
#ifdef NO_COLLECT_LAST
	d_step { collect() }
#endif
	d_step { publish() }
#if WITNESS == 1 /* a second backup has both a layer and entries */
	d_step { witness = runs < 2 || from == 0 || from == end; assert(witness) }
#endif
	d_step { collect() }
	goto begin
}

init
{
	atomic { run source(); run backup() }
}
