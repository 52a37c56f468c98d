//! The claim on a pod's volume. The operator makes it before the StatefulSet, which then finds it by name.

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PersistentVolumeClaimSpec, VolumeResourceRequirements};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use crate::names::{DATA_VOLUME, Identity, NEVER_PRUNED, SHARDED, VOLUME_OF, labels};
use crate::volumes::Volumes;

pub fn claim(id: &Identity, name: String, storage: &Volumes, is_sharded: bool) -> PersistentVolumeClaim {
    let annotations = labels([(VOLUME_OF, &id.name), (SHARDED, &is_sharded.to_string())]);
    let mut metadata = id.keepsake(name, storage.when_deleted);
    metadata.annotations.get_or_insert_default().extend(annotations);
    PersistentVolumeClaim { metadata, ..claim_template(id, storage) }
}

/// It names no owner: the StatefulSet cannot change it, and `whenDeleted` can change.
pub fn claim_template(id: &Identity, storage: &Volumes) -> PersistentVolumeClaim {
    let metadata = ObjectMeta {
        name: Some(DATA_VOLUME.into()),
        labels: Some(id.labels()),
        annotations: Some(labels([(VOLUME_OF, &id.name)]).into_iter().chain(labels(NEVER_PRUNED)).collect()),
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
