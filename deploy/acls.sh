#!/bin/sh
# Grants one Kafka user what one role needs for one experiment, and no more.
# KAFKA_ACLS names Kafka's own tool. With KAFKA_ACLS=echo, this only prints what it would grant.
set -eu

usage() {
    echo "usage: $0 NAME ROLE User:PRINCIPAL --bootstrap-server HOST:PORT [--command-config FILE]" >&2
    echo "NAME begins with the experiment's prefix, if it has one." >&2
    echo "ROLE is setup, worker, feeds, enrolment, outcomes, operator, gateway, monitor, auditor or deletion." >&2
    exit 2
}

[ $# -ge 3 ] || usage
name=$1 role=$2 principal=$3
shift 3

# A line is an operation and what it applies to. Read and Write imply Describe.
case $role in
setup) grants="Create all-topics
    DescribeConfigs all-topics
    AlterConfigs all-topics
    Read all-topics
    Write by-subject by-bin control
    Alter by-bin
    Read all-groups" ;;
worker) grants="Read all-topics
    DescribeConfigs all-topics
    Write control by-subject by-bin assignments decisions status rejected health results
    Read all-groups" ;;
feeds) grants="Write arrivals outcomes" ;;
enrolment) grants="Write arrivals
    Read assignments rejected" ;;
outcomes) grants="Write outcomes" ;;
operator) grants="Write control
    Read control decisions rejected health" ;;
gateway) grants="Write arrivals outcomes control rejected
    Read assignments decisions status rejected" ;;
monitor) grants="Read status decisions health rejected results" ;;
auditor) grants="Read all-topics
    Describe all-groups" ;;
deletion) grants="Read all-topics
    Delete all-topics
    Delete all-groups" ;;
*) usage ;;
esac

echo "$grants" | while read -r operation resources; do
    case $resources in
    all-topics) where="--resource-pattern-type prefixed --topic $name." ;;
    all-groups) where="--resource-pattern-type prefixed --group $name." ;;
    *) where=$(for suffix in $resources; do echo "--topic $name.$suffix"; done) ;;
    esac
    # shellcheck disable=SC2086 # an experiment's name holds no spaces
    "${KAFKA_ACLS:-kafka-acls.sh}" "$@" --add --allow-principal "$principal" \
        --operation "$operation" $where </dev/null
done
