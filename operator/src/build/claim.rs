//! The claim on a pod's volume. The operator makes it before the StatefulSet, which then finds it by name.

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PersistentVolumeClaimSpec, VolumeResourceRequirements};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use crate::names::{
    ASKED_CLASS, ASKED_SIZE, DATA_VOLUME, INSTANCE_UID, Identity, Labels, NEVER_PRUNED, SHARDED, VOLUME_OF, labels,
};
use crate::volumes::Volumes;

pub fn claim(id: &Identity, name: String, storage: &Volumes, is_sharded: bool) -> PersistentVolumeClaim {
    let mut metadata = id.keepsake(name, storage.when_deleted);
    metadata.annotations.get_or_insert_default().extend(annotations(id, storage));
    metadata.annotations.get_or_insert_default().insert(SHARDED.into(), is_sharded.to_string());
    PersistentVolumeClaim { metadata, ..claim_template(id, storage) }
}

/// It names no owner: the StatefulSet cannot change it, and `whenDeleted` can change.
pub fn claim_template(id: &Identity, storage: &Volumes) -> PersistentVolumeClaim {
    let metadata = ObjectMeta {
        name: Some(DATA_VOLUME.into()),
        labels: Some(id.labels()),
        annotations: Some(annotations(id, storage)),
        ..ObjectMeta::default()
    };
    let requests = Some([("storage".into(), storage.size.clone())].into());
    let spec = PersistentVolumeClaimSpec {
        access_modes: Some(vec!["ReadWriteOnce".into()]),
        storage_class_name: storage.class.clone(),
        resources: Some(VolumeResourceRequirements { requests, limits: None }),
        ..PersistentVolumeClaimSpec::default()
    };
    PersistentVolumeClaim { metadata, spec: Some(spec), status: None }
}

fn annotations(id: &Identity, storage: &Volumes) -> Labels {
    let mut annotations = labels([(VOLUME_OF, &id.name), (INSTANCE_UID, &id.uid)]);
    annotations.extend(labels(NEVER_PRUNED));
    annotations.extend(storage.class.clone().map(|class| (ASKED_CLASS.into(), class)));
    annotations
        .insert(ASKED_SIZE.into(), if storage.is_size_given { storage.bytes().to_string() } else { "any".into() });
    annotations
}
