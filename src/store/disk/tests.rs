use std::collections::BTreeMap;

use super::*;
use crate::store::tests::first_root;

fn first_head() -> Head {
    Head::new(&first_root().0)
}

fn commit(disk: &Disk, head: &mut Head, records: Vec<Record>, freed: &[Range<u64>]) -> Result<()> {
    head.generation += 1;
    disk.commit(Commit { replaces: head.generation - 1, head, records, freed })
}

fn page(id: u64) -> Vec<u8> {
    vec![id as u8; [100, 9000, 20_000][id as usize % 3]]
}

fn ids(disk: &Disk) -> Vec<u64> {
    std::iter::successors(disk.next_page(0).unwrap(), |id| disk.next_page(id + 1).unwrap()).collect()
}

#[test]
fn a_start_discards_what_was_freed_or_never_committed() {
    let folder = tempfile::tempdir().unwrap();
    let mut head = first_head();
    let disk = Disk::create(folder.path()).unwrap();
    (0..9).for_each(|id| disk.put_page(id, &page(id)).unwrap());
    head.next_page = 6;
    commit(&disk, &mut head, Vec::new(), &[0..2, 3..4]).unwrap();
    drop(disk);

    let (disk, _) = Disk::open(folder.path()).unwrap().unwrap();
    assert_eq!(ids(&disk), [2, 4, 5]);
    let size = disk.page_file.size_on_disk();
    disk.put_page(7, &page(7)).unwrap();
    assert_eq!(disk.page_file.size_on_disk(), size);
    assert!(ids(&disk).into_iter().all(|id| disk.page(id).unwrap() == Some(page(id))));
}

#[test]
fn what_is_written_during_a_compaction_is_kept() {
    let folder = tempfile::tempdir().unwrap();
    let mut head = first_head();
    let disk = Disk::create(folder.path()).unwrap();
    let mut records = BTreeMap::new();
    let mut write = |round: u64| {
        let record = (format!("record{}", round * 7919 % 500).into_bytes(), round.to_string().into_bytes());
        records.insert(record.0.clone(), record.1.clone());
        disk.put_page(round, &page(round)).unwrap();
        head.next_page = round + 1;
        let old = round.saturating_sub(4)..round.saturating_sub(3);
        commit(&disk, &mut head, vec![record], std::slice::from_ref(&old)).unwrap();
        disk.discard_pages(&[old]).unwrap();
    };
    (0..5000).for_each(|number| disk.note(format!("z{number}").as_bytes(), &[0; 500]).unwrap());
    let mut rounds = 0;
    std::thread::scope(|scope| {
        let compactions = scope.spawn(|| (0..3).for_each(|_| disk.tidy().unwrap()));
        while rounds < 5 || !compactions.is_finished() {
            write(rounds);
            rounds += 1;
        }
    });
    drop(disk);

    let (disk, stored_head) = Disk::open(folder.path()).unwrap().unwrap();
    assert_eq!((disk.database().number, stored_head.generation), (3, rounds));
    assert_eq!(disk.records(b"a"..b"z", usize::MAX).unwrap(), Vec::from_iter(records));
    assert_eq!(ids(&disk), Vec::from_iter(rounds - 4..rounds));
    assert!(ids(&disk).into_iter().all(|id| disk.page(id).unwrap() == Some(page(id))));
}

#[test]
fn a_page_replaces_one_that_a_failed_commit_has_left() {
    let folder = tempfile::tempdir().unwrap();
    let disk = Disk::create(folder.path()).unwrap();
    for contents in [2, 0, 1, 5, 3] {
        disk.put_page(0, &page(contents)).unwrap();
        assert!(disk.page(0).unwrap() == Some(page(contents)));
    }
    assert_eq!(disk.page_file.size_on_disk(), 0);
}

#[test]
fn an_unfinished_upgrade_hides_no_page_of_the_older_release() {
    let folder = tempfile::tempdir().unwrap();
    let mut head = Head { format: OLDEST_FORMAT, ..first_head() };
    let disk = Disk::create(folder.path()).unwrap();
    disk.lock().unwrap().seal.format = OLDEST_FORMAT;
    disk.put_page(0, &page(1)).unwrap();
    // Write page 0 into sled itself, as a version of the auditor that knows only format 1 would.
    disk.database().insert(Table::Pages, &[0; 12], &page(0)).unwrap();
    head.next_page = 1;
    commit(&disk, &mut head, Vec::new(), &[]).unwrap();
    drop(disk);
    assert!(Disk::open(folder.path()).unwrap().unwrap().0.page(0).unwrap() == Some(page(0)));
}

#[test]
fn a_large_gap_goes_back_to_the_file_system_also_after_a_crash() {
    let folder = tempfile::tempdir().unwrap();
    let mut head = first_head();
    let disk = Disk::create(folder.path()).unwrap();
    (0..60).for_each(|id| disk.put_page(id, &[7; 100_000]).unwrap());
    head.next_page = 60;
    let freed = [0..29, 30..59];
    commit(&disk, &mut head, Vec::new(), &freed).unwrap();
    disk.discard_pages(&freed[..1]).unwrap();
    assert!(disk.page_file.size_on_disk() < 4_000_000);
    drop(disk);

    let (disk, _) = Disk::open(folder.path()).unwrap().unwrap();
    assert!(disk.page_file.size_on_disk() < 1_000_000);
    assert!([29, 59].into_iter().all(|id| disk.page(id).unwrap() == Some(vec![7; 100_000])));
}

#[test]
fn a_history_opens_once_its_last_user_has_let_go() {
    let folder = tempfile::tempdir().unwrap();
    let mut head = first_head();
    let disk = Disk::create(folder.path()).unwrap();
    commit(&disk, &mut head, Vec::new(), &[]).unwrap();
    std::thread::spawn(move || {
        std::thread::sleep(std::time::Duration::from_millis(200));
        drop(disk);
    });
    assert!(Disk::open(folder.path()).unwrap().is_some());
}
