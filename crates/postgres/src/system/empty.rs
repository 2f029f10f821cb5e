//! The tables of objects that a user cannot make here. They do not list the built-in ones. Tools join them all the same.

use super::{Contents, SystemTable};
use crate::catalog::Oid;

#[rustfmt::skip]
const TABLES: &[(Oid, &str, &str)] = &[
    (2600, "pg_aggregate", "aggfnoid regproc, aggkind char, aggnumdirectargs int2, aggtransfn regproc, \
        aggfinalfn regproc, aggcombinefn regproc, aggserialfn regproc, aggdeserialfn regproc, \
        aggmtransfn regproc, aggminvtransfn regproc, aggmfinalfn regproc, aggfinalextra bool, \
        aggmfinalextra bool, aggfinalmodify char, aggmfinalmodify char, aggsortop oid, aggtranstype oid, \
        aggtransspace int4, aggmtranstype oid, aggmtransspace int4, agginitval text, aggminitval text"),
    (1261, "pg_auth_members", "roleid oid, member oid, grantor oid, admin_option bool"),
    (2964, "pg_db_role_setting", "setdatabase oid, setrole oid, setconfig _text"),
    (826, "pg_default_acl", "oid oid, defaclrole oid, defaclnamespace oid, defaclobjtype char, defaclacl _aclitem"),
    (3466, "pg_event_trigger", "oid oid, evtname name, evtevent name, evtowner oid, evtfoid oid, \
        evtenabled char, evttags _text"),
    (2328, "pg_foreign_data_wrapper", "oid oid, fdwname name, fdwowner oid, fdwhandler oid, fdwvalidator oid, \
        fdwacl _aclitem, fdwoptions _text"),
    (1417, "pg_foreign_server", "oid oid, srvname name, srvowner oid, srvfdw oid, srvtype text, \
        srvversion text, srvacl _aclitem, srvoptions _text"),
    (3118, "pg_foreign_table", "ftrelid oid, ftserver oid, ftoptions _text"),
    (2611, "pg_inherits", "inhrelid oid, inhparent oid, inhseqno int4, inhdetachpending bool"),
    (2995, "pg_largeobject_metadata", "oid oid, lomowner oid, lomacl _aclitem"),
    (2617, "pg_operator", "oid oid, oprname name, oprnamespace oid, oprowner oid, oprkind char, \
        oprcanmerge bool, oprcanhash bool, oprleft oid, oprright oid, oprresult oid, oprcom oid, \
        oprnegate oid, oprcode regproc, oprrest regproc, oprjoin regproc"),
    (3350, "pg_partitioned_table", "partrelid oid, partstrat char, partnatts int2, partdefid oid, \
        partattrs int2vector, partclass oidvector, partcollation oidvector, partexprs pg_node_tree"),
    (3256, "pg_policy", "oid oid, polname name, polrelid oid, polcmd char, polpermissive bool, polroles _oid, \
        polqual pg_node_tree, polwithcheck pg_node_tree"),
    (6104, "pg_publication", "oid oid, pubname name, pubowner oid, puballtables bool, pubinsert bool, \
        pubupdate bool, pubdelete bool, pubtruncate bool, pubviaroot bool"),
    (6237, "pg_publication_namespace", "oid oid, pnpubid oid, pnnspid oid"),
    (6106, "pg_publication_rel", "oid oid, prpubid oid, prrelid oid, prqual pg_node_tree, prattrs int2vector"),
    (3541, "pg_range", "rngtypid oid, rngsubtype oid, rngmultitypid oid, rngcollation oid, rngsubopc oid, \
        rngcanonical regproc, rngsubdiff regproc"),
    (2602, "pg_amop", "oid oid, amopfamily oid, amoplefttype oid, amoprighttype oid, amopstrategy int2, \
        amoppurpose char, amopopr oid, amopmethod oid, amopsortfamily oid"),
    (2603, "pg_amproc", "oid oid, amprocfamily oid, amproclefttype oid, amprocrighttype oid, amprocnum int2, \
        amproc regproc"),
    (2605, "pg_cast", "oid oid, castsource oid, casttarget oid, castfunc oid, castcontext char, castmethod char"),
    (2753, "pg_opfamily", "oid oid, opfmethod oid, opfname name, opfnamespace oid, opfowner oid"),
    (3394, "pg_init_privs", "objoid oid, classoid oid, objsubid int4, privtype char, initprivs _aclitem"),
    (3576, "pg_transform", "oid oid, trftype oid, trflang oid, trffromsql regproc, trftosql regproc"),
    (3600, "pg_ts_dict", "oid oid, dictname name, dictnamespace oid, dictowner oid, dicttemplate oid, \
        dictinitoption text"),
    (3601, "pg_ts_parser", "oid oid, prsname name, prsnamespace oid, prsstart regproc, prstoken regproc, \
        prsend regproc, prsheadline regproc, prslextype regproc"),
    (3764, "pg_ts_template", "oid oid, tmplname name, tmplnamespace oid, tmplinit regproc, tmpllexize regproc"),
    (12_057, "pg_seclabels", "objoid oid, classoid oid, objsubid int4, objtype text, objnamespace oid, \
        objname text, provider text, label text"),
    (3592, "pg_shseclabel", "objoid oid, classoid oid, provider text, label text"),
    (3596, "pg_seclabel", "objoid oid, classoid oid, objsubid int4, provider text, label text"),
    (1214, "pg_shdepend", "dbid oid, classid oid, objid oid, objsubid int4, refclassid oid, refobjid oid, \
        deptype char"),
    (2396, "pg_shdescription", "objoid oid, classoid oid, description text"),
    (3381, "pg_statistic_ext", "oid oid, stxrelid oid, stxname name, stxnamespace oid, stxowner oid, \
        stxstattarget int4, stxkeys int2vector, stxkind _char, stxexprs pg_node_tree"),
    (6243, "pg_parameter_acl", "oid oid, parname text, paracl _aclitem"),
    (2607, "pg_conversion", "oid oid, conname name, connamespace oid, conowner oid, conforencoding int4, \
        contoencoding int4, conproc regproc, condefault bool"),
    (6100, "pg_subscription", "oid oid, subdbid oid, subname name, subowner oid, subenabled bool, \
        subbinary bool, substream bool, subtwophasestate char, subdisableonerr bool, subconninfo text, \
        subslotname name, subsynccommit text, subpublications _text"),
    (12_056, "pg_user_mappings", "umid oid, srvid oid, srvname name, umuser oid, usename name, umoptions _text"),
    (12_051, "pg_policies", "schemaname name, tablename name, policyname name, permissive text, roles _name, \
        cmd text, qual text, with_check text"),
    (12_052, "pg_publication_tables", "pubname name, schemaname name, tablename name, attnames _name, \
        rowfilter text"),
    (12_053, "pg_rules", "schemaname name, tablename name, rulename name, definition text"),
    (12_054, "pg_group", "groname name, grosysid oid, grolist _oid"),
    (12_055, "pg_prepared_xacts", "gid text, prepared timestamptz, owner name, database name"),
];

pub(super) fn tables() -> Vec<SystemTable> {
    TABLES.iter().map(|&(oid, name, columns)| SystemTable::new(oid, name, Contents::Empty, columns)).collect()
}
