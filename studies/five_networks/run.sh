#!/usr/bin/env bash
# Compares the five papers' networks, EEGNet and the tangent space on imagery alone, and then the
# four training options. docs/results.md describes the study and has its results.
#
#   run.sh copies [OVERRIDE...]   reads data/bci2b, data/physionet and data/peterson
#   run.sh public [OVERRIDE...]   downloads 2b and PhysioNet, and reads data/peterson
#
# The overrides, such as launcher.workers=8, go to every run. If the script is started again, it
# skips the finished runs and resumes an unfinished one.
set -euo pipefail

study=$(dirname "$0")
if [ "${1:-}" != copies ] && [ "${1:-}" != public ]; then
    echo "Say which data to use: $0 copies, or $0 public." >&2
    exit 2
fi
tasks=$study/$1
out=runs/five_networks/$1
shift
overrides=("$@")

networks=(eegnet cltnet ciacnet cnn_lstm_attention attention_bilstm svm_attention)
new_person=(2b_new_person physionet_new_person peterson_new_person)
seeds='seeds=[0,1,2]'

# Takes a run's folder and the command that makes the run. Completes the run, and audits it.
complete() {
    local folder=$1
    shift
    if [ ! -e "$folder/run.json" ]; then
        mi-lightning "$@" "run_dir=$folder" ${overrides[@]+"${overrides[@]}"}
    elif [ ! -e "$folder/summary.json" ]; then
        mi-lightning "$1" --resume "$folder"
    fi
    if [ ! -e "$folder/audit/audit.json" ]; then
        mi-lightning audit "$folder"
    fi
}

for task in 2b_new_session "${new_person[@]}"; do
    complete "$out/networks/$task-tangent_space" \
        sweep "$study/shrinkage.yaml" "$tasks/$task.yaml" model=tangent_space name=tangent_space
done

# Each network's learning rate is searched on the first task, and kept for the others.
for network in "${networks[@]}"; do
    search=$out/networks/2b_new_session-$network
    complete "$search" sweep "$study/learning_rate.yaml" "$tasks/2b_new_session.yaml" \
        "model=$network" "name=$network" "$seeds"
    for task in "${new_person[@]}"; do
        complete "$out/networks/$task-$network" \
            train "$search/best.yaml" "$tasks/$task.yaml" "name=$network" "$seeds"
    done
done
mi-lightning compare "$out/networks" --out "$out/networks_report"

baselines=()
for task in "${new_person[@]}"; do
    baselines+=("$out/networks/$task-eegnet")
    for option in center mixup adversarial domain; do
        complete "$out/options/$task-$option" \
            train "$out/networks/2b_new_session-eegnet/best.yaml" "$tasks/$task.yaml" \
            "objective=[$option]" "name=$option" "$seeds"
    done
done
mi-lightning compare "${baselines[@]}" "$out/options" --out "$out/options_report"
