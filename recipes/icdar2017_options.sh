#!/bin/sh
# Each option of Amrhein and Clematide (2018) once, on the English periodicals: sh recipes/icdar2017_options.sh DATA OUT
set -eu
data=$1 out=$2

run() {
    name=$1
    shift
    echo "== $name"
    "${PYTHON:-python}" "$(dirname "$0")/icdar2017.py" --data "$data" --output_dir "$out/$name" --eval_strategy no "$@"
}
tagger() { run "$@" --max_steps 400; }
char() { run "$@" --method char --minutes 2; }

run channel --method channel
tagger tagger
tagger tagger-period --factors period
tagger tagger-glyphs --glyphs default
tagger tagger-errors --error_share 0.9
tagger tagger-both-sets --more_sets eng_monograph --factors type
run tagger-ensemble --ensemble --combine "$out/tagger" "$out/tagger-glyphs"
char char --save_total_limit 3
char char-word --unit word --per_device_train_batch_size 16
char char-context --unit context --per_device_train_batch_size 8
run char-ensemble --ensemble --combine "$out"/char/checkpoint-*
run combination --combine "$out/channel" "$out/tagger" "$out/char"
